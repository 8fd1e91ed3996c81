package coding

import (
	"errors"
	"math"
	"reflect"
	"runtime"
	"slices"
	"testing"
)

var oneOfEach = []Spec{{Kind: RS, N: 6, K: 4}, {Kind: MSCR, N: 6, K: 3}, {Kind: Clay, N: 6, K: 4}, {MBCR, 6, 3, 4, 2}}

func TestEncodeIsSystematic(t *testing.T) {
	for _, spec := range smallShapes() {
		c := must(New(spec))
		var sources, others []Sub
		for _, s := range c.subs(firstShards(spec.N)) {
			if len(sources) < spec.Sources() && c.Source(len(sources)) == s {
				sources = append(sources, s)
			} else {
				others = append(others, s)
			}
		}
		if len(sources) != spec.Sources() || !slices.Equal(c.Encode().Inputs(), sources) || !slices.Equal(c.Encode().Outputs(), others) {
			t.Fatalf("%v encodes %v to %v", spec, c.Encode().Inputs(), c.Encode().Outputs())
		}
		for i, s := range sources {
			if run := spec.Sources() / spec.K; s != (Sub{i / run, i % run}) {
				t.Fatalf("%v: source %d is at %v", spec, i, s)
			}
		}
	}
}

func TestReadOfAnySubChunks(t *testing.T) {
	t.Parallel()
	r := seeded(5)
	for _, spec := range smallShapes() {
		s := newStripe(spec, 5)
		for round := range 4 * spec.Tolerance() {
			absent := pick(r, s.all(), 1+round/4)
			// In any order, with repeats, and now and then from available shards too.
			candidates := s.subs(absent)
			if round%4 == 3 {
				candidates = s.subs(s.all())
			}
			want := make([]Sub, 1+round%4)
			for i := range want {
				want[i] = candidates[r.IntN(len(candidates))]
			}
			if p := s.read(t, want, s.all()&^absent); len(p.Inputs()) > spec.Sources() {
				t.Fatalf("%v: %d reads for %v", spec, len(p.Inputs()), want)
			}
		}
	}
}

func TestReadFetchesLittle(t *testing.T) {
	clay := Spec{Kind: Clay, N: 6, K: 4}
	for _, c := range []struct {
		spec           Spec
		absent         Set
		want           []Sub
		reads, sources int
	}{
		{Spec{Kind: RS, N: 6, K: 4}, setOf(1), []Sub{{1, 0}}, 4, 3},
		{Spec{Kind: RS, N: 3, K: 1}, setOf(0), []Sub{{0, 0}}, 1, 0},
		{Spec{Kind: MSCR, N: 8, K: 4}, setOf(0), []Sub{{0, 1}}, 5, 1},
		{Spec{MBCR, 6, 3, 4, 2}, setOf(2), []Sub{{2, 5}}, 1, 0}, // shard 1 has a copy
		{clay, setOf(0), []Sub{{0, 1}}, 6, 3},
		{clay, setOf(0), must(New(clay)).subs(setOf(0)), 20, 12},
		{clay, setOf(0, 2), must(New(clay)).subs(setOf(0, 2)), 32, 16},
		{clay, setOf(0), nil, 0, 0},
	} {
		s := newStripe(c.spec, 5)
		inputs := s.read(t, c.want, s.all()&^c.absent).Inputs()
		if sources := s.sourcesRead(&draft{inputs: inputs}); len(inputs) != c.reads || sources != c.sources {
			t.Errorf("%v: %v takes %d reads, %d of sources; want %d and %d", c.spec, c.want, len(inputs), sources, c.reads, c.sources)
		}
	}
}

// Encoding column by column must give what encoding all at once gives.
func TestRunAtAnyLength(t *testing.T) {
	t.Parallel()
	sizes := []int{1, 63, 64, 65, 4096, maxTile + 33, 2*maxTile + 1}
	if testing.Short() {
		sizes = []int{1, 65, maxTile + 33}
	}
	for _, spec := range oneOfEach {
		for _, size := range sizes {
			s := newStripe(spec, size)
			s.checkLoss(t, setOf(1))
			s.checkLoss(t, setOf(0, 4))
			for _, column := range []int{0, size / 2, size - 1} {
				sources := s.copies(s.sources)
				for i := range sources {
					sources[i] = sources[i][column:][:1]
				}
				for sub, want := range encodeStripe(spec, sources).chunks {
					if s.chunks[sub][column] != want[0] {
						t.Fatalf("%v at length %d: column %d of %v is wrong", spec, size, column, sub)
					}
				}
			}
		}
	}
}

func TestConcurrentUse(t *testing.T) {
	for _, spec := range slices.Concat(oneOfEach, oneOfEach) {
		t.Run(spec.String(), func(t *testing.T) {
			t.Parallel()
			s := newStripe(spec, 300)
			for shard := range spec.N - 1 {
				lost := setOf(shard, spec.N-1)
				s.repair(t, lost, s.all()&^lost, Cooperative)
				s.read(t, s.subs(lost), s.all()&^lost)
			}
		})
	}
}

func TestRunAllocatesNoBuffers(t *testing.T) {
	const size = maxTile
	for _, spec := range oneOfEach {
		p := must(New(spec)).Encode()
		in, out := garbage(len(p.Inputs()), size, 1), garbage(len(p.Outputs()), size, 2)
		// The least of several runs: a collection, or the race detector, may empty the pool.
		least := uint64(math.MaxUint64)
		for try := 0; try < 30 && least >= size; try++ {
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			p.Run(in, out)
			runtime.ReadMemStats(&after)
			least = min(least, after.TotalAlloc-before.TotalAlloc)
		}
		if least >= size {
			t.Errorf("%v allocates %d bytes in a run on buffers of %d", spec, least, size)
		}
	}
}

func TestRunRefusesWrongBuffers(t *testing.T) {
	p := must(New(Spec{Kind: MSCR, N: 4, K: 2})).Encode()
	for name, run := range map[string]func(){
		"too few inputs":   func() { p.Run(garbage(3, 8, 1), garbage(4, 8, 1)) },
		"too many outputs": func() { p.Run(garbage(4, 8, 1), garbage(5, 8, 1)) },
		"longer inputs":    func() { p.Run(garbage(4, 9, 1), garbage(4, 8, 1)) },
		"a short output":   func() { p.Run(garbage(4, 8, 1), append(garbage(3, 8, 1), make([]byte, 7, 8))) },
	} {
		if !panics(run) {
			t.Errorf("Run accepted %s", name)
		}
	}
}

func TestBadRequests(t *testing.T) {
	for _, spec := range oneOfEach {
		c, tooMany := must(New(spec)), firstShards(spec.Tolerance()+1)
		if _, err := c.Read([]Sub{{0, 0}}, ^tooMany); !errors.Is(err, ErrTooFew) {
			t.Errorf("%v: read from too few shards: %v", spec, err)
		}
		if _, err := c.Repair(tooMany, ^Set(0), Auto); !errors.Is(err, ErrTooFew) {
			t.Errorf("%v: repair from too few shards: %v", spec, err)
		}
		for _, s := range []Sub{{-1, 0}, {spec.N, 0}, {0, -1}, {0, spec.Alpha()}} {
			if _, err := c.Read([]Sub{s}, ^setOf(0)); err == nil {
				t.Errorf("%v: read of %v", spec, s)
			}
		}
		if _, err := c.Repair(setOf(spec.N), ^Set(0), Auto); err == nil {
			t.Errorf("%v: repair of a shard past the last", spec)
		}
		if _, err := c.Repair(setOf(0), ^Set(0), Decode+1); err == nil {
			t.Errorf("%v: repair by an unknown method", spec)
		}
		if p := newStripe(spec, 1).repair(t, 0, firstShards(spec.N), Auto); len(p.Inputs()) != 0 || p.Traffic() != 0 {
			t.Errorf("%v: repairing nothing reads %v", spec, p.Inputs())
		}
	}
}

func TestPlanningIsDeterministic(t *testing.T) {
	layout := func(p *Plan) (buffers [][]int32) {
		for _, s := range p.steps {
			buffers = append(buffers, s.buffers)
		}
		return buffers
	}
	for _, spec := range oneOfEach {
		plan := func() *Plan { return newCode(spec).draftRepair(setOf(1, 4), setOf(0, 2, 3, 5), Cooperative).compile() }
		if a, b := plan(), plan(); !slices.Equal(a.inputs, b.inputs) || !reflect.DeepEqual(layout(a), layout(b)) {
			t.Errorf("%v: two plans of one repair differ", spec)
		}
	}
}

func TestCacheHitsAllocateNothing(t *testing.T) {
	want := []Sub{{0, 3}}
	if allocs := testing.AllocsPerRun(20, func() {
		c := must(New(Spec{Kind: Clay, N: 6, K: 4}))
		must(c.Read(want, ^setOf(0)))
		must(c.Repair(setOf(0), ^setOf(0), Auto))
		c.Encode()
	}); allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func TestCachedReadsStayApart(t *testing.T) {
	s := newStripe(Spec{Kind: Clay, N: 6, K: 4}, 5)
	available, want := s.all().Without(3), []Sub{{3, 6}}
	p := s.read(t, want, available)
	want[0].Index = 7
	s.verify(t, p, []Sub{{3, 6}}, available)
	// As if the two hashes collided.
	key := planKey{spec: s.spec, available: available, read: true, want: hashSubs(want)}
	plans.recent.Remove(key)
	plans.add(key, p)
	s.read(t, want, available)
}

func TestCacheIsBoundedByBytes(t *testing.T) {
	cache := newPlanCache(100, 1000)
	for lost := range Set(20) {
		cache.add(planKey{lost: lost}, &Plan{footprint: 300})
		cache.add(planKey{lost: lost}, &Plan{footprint: 300})
	}
	if _, newest := cache.get(planKey{lost: 19}); !newest || cache.recent.Len() != 3 || cache.bytes.Load() != 900 {
		t.Errorf("%d plans of %d bytes are kept; the newest: %t", cache.recent.Len(), cache.bytes.Load(), newest)
	}
}
