package coding

import (
	"slices"
	"testing"
)

// cooperates says, apart from the planner, which losses have a cooperative repair.
func cooperates(spec Spec, lost Set) bool {
	data := (lost & firstShards(spec.K)).Len()
	switch spec.Kind {
	case MSCR:
		return data == 0 || data == lost.Len() || lost.Len() == 2
	case MBCR:
		return lost.Len() <= spec.T
	case Clay:
		shards, m := lost.list(), spec.Tolerance()
		return data == 0 || data == lost.Len() && shards[0]/m == shards[data-1]/m
	default:
		return false
	}
}

// bound returns the least possible traffic to each of t newcomers.
func bound(spec Spec, t int) int {
	if spec.Kind == MBCR {
		return 2*spec.D + spec.T - 1
	}
	d := spec.N - t
	return spec.Sources() * (d + t - 1) / (spec.K * (d + t - spec.K))
}

// checkLoss repairs one loss by every method.
func (s *stripe) checkLoss(t *testing.T, lost Set) {
	t.Helper()
	available, count := s.all()&^lost, lost.Len()
	decoding := s.repair(t, lost, available, Decode)
	reads := len(decoding.Inputs())
	if decoding.Cooperative() || reads > s.spec.Sources() || decoding.Traffic() != reads+(count-1)*s.alpha {
		t.Fatalf("%v, lost %v: decoding has %d reads and traffic %d", s.spec, lost.list(), reads, decoding.Traffic())
	}
	if !cooperates(s.spec, lost) {
		if s.family.protocol(lost, available) != nil {
			t.Fatalf("%v, lost %v: unexpected cooperative repair", s.spec, lost.list())
		}
		return
	}
	best := s.repair(t, lost, available, Cooperative)
	if want := count * bound(s.spec, count); !best.Cooperative() || best.Traffic() != want {
		t.Fatalf("%v, lost %v: cooperative %t with traffic %d, want %d", s.spec, lost.list(), best.Cooperative(), best.Traffic(), want)
	}
	if reads < len(best.Inputs()) {
		best = decoding
	}
	if auto := s.draftRepair(lost, available, Auto); auto.cooperative != best.Cooperative() || !slices.Equal(auto.inputs, best.Inputs()) {
		t.Fatalf("%v, lost %v: auto reads %d, want %d", s.spec, lost.list(), len(auto.inputs), len(best.Inputs()))
	}
}

func TestEveryLossRepairsAtTheBound(t *testing.T) {
	t.Parallel()
	for _, spec := range smallShapes() {
		s := newStripe(spec, 5)
		for lost := Set(1); lost < s.all(); lost++ {
			if lost.Len() <= spec.Tolerance() {
				s.checkLoss(t, lost)
			}
		}
	}
}

func TestEveryKShardsDecode(t *testing.T) {
	t.Parallel()
	for _, spec := range smallShapes() {
		s := newStripe(spec, 5)
		for available := range s.all() {
			if available.Len() == spec.K {
				s.read(t, s.sourcesOn(s.all()&^available), available)
			}
		}
	}
}

func TestWideShapesSampled(t *testing.T) {
	t.Parallel()
	r := seeded(1)
	specs, widest := slices.Clone(largestShapes), maxWidth
	if testing.Short() {
		specs, widest = nil, 10
	}
	for n := 9; n <= widest; n++ {
		for kind := RS; kind.known(); kind++ {
			if of := slices.DeleteFunc(shapes(n), func(s Spec) bool { return s.Kind != kind }); len(of) > 0 {
				specs = append(specs, of[r.IntN(len(of))])
			}
		}
	}
	for _, spec := range specs {
		s, m := newStripe(spec, 67), spec.Tolerance()
		for _, count := range slices.Compact([]int{1, min(2, m), 1 + r.IntN(m)}) {
			s.checkLoss(t, pick(r, s.all(), count))
		}
		available := pick(r, s.all(), spec.K)
		s.read(t, s.sourcesOn(s.all()&^available), available)
	}
}

func TestMixedPairsOfWideMSCR(t *testing.T) {
	t.Parallel()
	r, widest := seeded(2), maxWidth/2
	if testing.Short() {
		widest = 5
	}
	for k := 5; k <= widest; k++ {
		s := newStripe(Spec{Kind: MSCR, N: 2 * k, K: k}, 5)
		for data := range k {
			s.checkLoss(t, setOf(data, k+r.IntN(k)))
		}
		s.checkLoss(t, pick(r, firstShards(k), 2+r.IntN(k-1)))
		s.checkLoss(t, pick(r, firstShards(k), 2+r.IntN(k-1))<<k)
	}
}

func TestMBCRTakesAnyHelpers(t *testing.T) {
	t.Parallel()
	r := seeded(3)
	for _, spec := range smallShapes() {
		if spec.Kind != MBCR {
			continue
		}
		s := newStripe(spec, 5)
		for round := range 4 * spec.T {
			lost := pick(r, s.all(), 1+round%spec.T)
			available := s.all() &^ lost
			pr := s.family.(*mbcr).protocolWith(lost, func(int) []int { return shuffled(r, available) })
			p := s.cooperate(pr, s.subs(lost)).compile()
			s.verify(t, p, s.subs(lost), available)
			if want := lost.Len() * bound(spec, lost.Len()); p.Traffic() != want {
				t.Fatalf("%v, lost %v: traffic %d, want %d", spec, lost.list(), p.Traffic(), want)
			}
		}
	}
}

func TestRepairWithOthersAbsent(t *testing.T) {
	t.Parallel()
	r := seeded(4)
	for _, spec := range smallShapes() {
		s := newStripe(spec, 5)
		for round := range 4 * (spec.Tolerance() - 1) {
			absent := pick(r, s.all(), 2+round/4)
			lost, available := pick(r, absent, 1+r.IntN(absent.Len()-1)), s.all()&^absent
			var reads [Decode + 1]int
			for m := range reads {
				reads[m] = len(s.repair(t, lost, available, Method(m)).Inputs())
			}
			if reads[Auto] != min(reads[Cooperative], reads[Decode]) {
				t.Fatalf("%v, lost %v of %v: reads by method are %v", spec, lost.list(), absent.list(), reads)
			}
		}
	}
}

func TestCostsOfKnownRepairs(t *testing.T) {
	mscr84, clay84 := Spec{Kind: MSCR, N: 8, K: 4}, Spec{Kind: Clay, N: 8, K: 4}
	for _, c := range []struct {
		spec         Spec
		lost, absent Set
		method       Method
		cooperative  bool
		reads        int // sub-chunks
		traffic      int
	}{
		{mscr84, setOf(1), 0, Auto, true, 7, 7},
		{mscr84, setOf(1, 3), 0, Auto, true, 12, 14},
		{mscr84, setOf(0, 1, 2), 0, Auto, true, 15, 21}, // the paper's example
		{mscr84, setOf(0, 1, 2, 3), 0, Auto, true, 16, 28},
		{mscr84, setOf(5), 0, Auto, false, 16, 16},
		{mscr84, setOf(5), 0, Cooperative, true, 28, 7},
		{mscr84, setOf(1, 5), 0, Auto, false, 16, 20},
		{mscr84, setOf(1, 5), 0, Cooperative, true, 24, 14},
		{mscr84, setOf(0, 1, 5), 0, Cooperative, false, 16, 24},
		{mscr84, setOf(0), setOf(1), Auto, true, 10, 11},
		{Spec{MBCR, 7, 3, 4, 3}, setOf(4, 5, 6), 0, Auto, false, 24, 44},
		{Spec{MBCR, 7, 3, 4, 3}, setOf(4, 5, 6), 0, Cooperative, true, 27, 30}, // the paper's example
		{Spec{MBCR, 6, 3, 4, 2}, setOf(2), 0, Auto, true, 15, 9},
		{Spec{MBCR, 6, 3, 4, 2}, setOf(2), 0, Decode, false, 21, 21},
		{Spec{Kind: Clay, N: 5, K: 3}, setOf(2), 0, Decode, false, 24, 24},
		{Spec{Kind: Clay, N: 6, K: 4}, setOf(5), 0, Decode, false, 32, 32},
		{Spec{Kind: Clay, N: 8, K: 6}, setOf(0), 0, Decode, false, 96, 96},
		{clay84, setOf(0, 2), 0, Decode, false, 64, 80},
		{mscr84, setOf(1), 0, Decode, false, 16, 16},
		{Spec{Kind: Clay, N: 5, K: 3}, setOf(2), 0, Auto, true, 16, 16},
		{Spec{Kind: Clay, N: 6, K: 4}, setOf(5), 0, Auto, true, 20, 20},
		{Spec{Kind: Clay, N: 8, K: 6}, setOf(0), 0, Auto, true, 56, 56},
		{clay84, setOf(6), 0, Auto, true, 28, 28},
		{clay84, setOf(0, 2), 0, Auto, true, 48, 56},
		{clay84, setOf(0, 4), 0, Cooperative, false, 64, 80},
		{Spec{Kind: RS, N: 6, K: 4}, setOf(0, 4), 0, Cooperative, false, 4, 5},
	} {
		s := newStripe(c.spec, 5)
		p := s.repair(t, c.lost, s.all()&^c.lost&^c.absent, c.method)
		if p.Cooperative() != c.cooperative || len(p.Inputs()) != c.reads || p.Traffic() != c.traffic {
			t.Errorf("%v, lost %v, %v: cooperative %t, %d reads, traffic %d; want %t, %d, %d", c.spec, c.lost.list(), c.method,
				p.Cooperative(), len(p.Inputs()), p.Traffic(), c.cooperative, c.reads, c.traffic)
		}
	}
}

// Roles rotate over the disks, so the cost of replacing one is the mean over all shards.
func TestMeanReadsToReplaceOneDisk(t *testing.T) {
	for spec, want := range map[Spec]float64{
		{Kind: RS, N: 6, K: 4}:   4,
		{Kind: MSCR, N: 8, K: 4}: 2.875,
		{Kind: Clay, N: 5, K: 3}: 2,
		{Kind: Clay, N: 6, K: 4}: 2.5,
		{Kind: Clay, N: 8, K: 6}: 3.5,
		{Kind: Clay, N: 8, K: 4}: 1.75,
		{MBCR, 6, 3, 4, 2}:       15.0 / 9,
	} {
		s, reads := newStripe(spec, 5), 0
		for shard := range spec.N {
			reads += len(s.repair(t, setOf(shard), s.all().Without(shard), Auto).Inputs())
		}
		if got := float64(reads) / float64(spec.N*s.alpha); got != want {
			t.Errorf("%v reads %v shards for one, want %v", spec, got, want)
		}
	}
}

func TestPhasesOfThePapersExamples(t *testing.T) {
	for _, c := range []struct {
		spec                 Spec
		lost                 Set
		downloads, exchanges int
	}{{Spec{Kind: MSCR, N: 8, K: 4}, setOf(0, 1, 2), 15, 6}, {Spec{MBCR, 7, 3, 4, 3}, setOf(4, 5, 6), 24, 6}} {
		pr := must(New(c.spec)).family.protocol(c.lost, firstShards(c.spec.N)&^c.lost)
		if len(pr.downloads) != c.downloads || len(pr.exchanges) != c.exchanges {
			t.Errorf("%v: %d + %d messages, want %d + %d", c.spec, len(pr.downloads), len(pr.exchanges), c.downloads, c.exchanges)
		}
	}
}

// If a party could see beyond its role, a repair would survive these changes.
func TestPartiesKnowOnlyTheirOwn(t *testing.T) {
	for _, c := range []struct {
		spec Spec
		lost Set
	}{
		{Spec{Kind: MSCR, N: 6, K: 3}, setOf(0, 1)},
		{Spec{Kind: MSCR, N: 6, K: 3}, setOf(3, 5)},
		{Spec{Kind: MSCR, N: 6, K: 3}, setOf(1, 4)},
		{Spec{Kind: Clay, N: 6, K: 3}, setOf(0, 2)},
		{Spec{MBCR, 7, 3, 4, 3}, setOf(4, 5, 6)},
	} {
		code := must(New(c.spec))
		for name, change := range map[string]func(*protocol){
			"a download is lost":  func(pr *protocol) { pr.downloads = pr.downloads[1:] },
			"an exchange is lost": func(pr *protocol) { pr.exchanges = pr.exchanges[1:] },
			"a helper is asked for another's symbol": func(pr *protocol) {
				pr.downloads[0].from = pr.downloads[2].from
			},
		} {
			pr := code.family.protocol(c.lost, firstShards(c.spec.N)&^c.lost)
			if change(pr); !panics(func() { code.cooperate(pr, code.subs(c.lost)) }) {
				t.Errorf("%v, lost %v: the repair is complete although %s", c.spec, c.lost.list(), name)
			}
		}
	}
}
