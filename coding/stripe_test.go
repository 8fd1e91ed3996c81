package coding

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
)

// A stripe is encoded random data, against which plans are checked.
type stripe struct {
	*Code
	size   int
	chunks map[Sub][]byte
}

func seeded(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0)) }

// garbage returns buffers of pseudo-random bytes.
func garbage(count, size int, seed byte) [][]byte {
	random := rand.NewChaCha8([32]byte{seed})
	buffers := make([][]byte, count)
	for i := range buffers {
		buffers[i] = make([]byte, size)
		must(random.Read(buffers[i]))
	}
	return buffers
}

func newStripe(spec Spec, size int) *stripe {
	return encodeStripe(spec, garbage(spec.Sources(), size, 1))
}

func encodeStripe(spec Spec, sources [][]byte) *stripe {
	s := &stripe{must(New(spec)), len(sources[0]), map[Sub][]byte{}}
	for i, source := range sources {
		s.chunks[s.Source(i)] = bytes.Clone(source)
	}
	plan := s.Encode()
	out := garbage(len(plan.Outputs()), s.size, 2)
	plan.Run(sources, out)
	for i, sub := range plan.Outputs() {
		s.chunks[sub] = out[i]
	}
	return s
}

func (s *stripe) all() Set { return firstShards(s.spec.N) }

func (s *stripe) copies(subs []Sub) [][]byte {
	buffers := make([][]byte, len(subs))
	for i, sub := range subs {
		buffers[i] = bytes.Clone(s.chunks[sub])
	}
	return buffers
}

// verify holds a plan to all that Read and Repair promise.
func (s *stripe) verify(t *testing.T, p *Plan, want []Sub, available Set) {
	t.Helper()
	inputs := p.Inputs()
	if !slices.Equal(p.Outputs(), want) {
		t.Fatalf("%v: outputs %v, want %v", s.spec, p.Outputs(), want)
	}
	if shardsOf(inputs)&^available != 0 || !slices.IsSortedFunc(inputs, compareSubs) ||
		len(slices.Compact(slices.Clone(inputs))) != len(inputs) {
		t.Fatalf("%v: inputs %v are not distinct, sorted sub-chunks of %v", s.spec, inputs, available.list())
	}
	in, out := s.copies(inputs), garbage(len(want), s.size, 3)
	p.Run(in, out)
	buffers := slices.Concat(in, out)
	for i, sub := range slices.Concat(inputs, want) {
		if !bytes.Equal(buffers[i], s.chunks[sub]) {
			t.Fatalf("%v from %v: buffer %d, sub-chunk %v, is wrong", s.spec, available.list(), i, sub)
		}
	}
}

func (s *stripe) repair(t *testing.T, lost, available Set, m Method) *Plan {
	t.Helper()
	p, err := s.Repair(lost, available, m)
	if err != nil {
		t.Fatalf("%v: repair of %v: %v", s.spec, lost.list(), err)
	}
	s.verify(t, p, s.subs(lost), available)
	return p
}

func (s *stripe) read(t *testing.T, want []Sub, available Set) *Plan {
	t.Helper()
	p, err := s.Read(want, available)
	if err != nil {
		t.Fatalf("%v: read of %v: %v", s.spec, want, err)
	}
	s.verify(t, p, want, available)
	return p
}

func (s *stripe) sourcesOn(shards Set) []Sub {
	return slices.DeleteFunc(s.subs(shards), func(sub Sub) bool { return !s.isSource(sub) })
}

// shapes returns every valid Spec of n shards.
func shapes(n int) (specs []Spec) {
	for k := 1; k < n; k++ {
		specs = append(specs, Spec{Kind: RS, N: n, K: k}, Spec{Kind: MSCR, N: n, K: k}, Spec{Kind: Clay, N: n, K: k})
		for d := k; d < n; d++ {
			for t := 1; t <= n-d; t++ {
				specs = append(specs, Spec{MBCR, n, k, d, t})
			}
		}
	}
	return slices.DeleteFunc(specs, func(s Spec) bool { return s.Validate() != nil })
}

// smallShapes returns the shapes that are tested exhaustively.
func smallShapes() (specs []Spec) {
	widest := 8
	if testing.Short() {
		widest = 5
	}
	for n := minWidth; n <= widest; n++ {
		specs = append(specs, shapes(n)...)
	}
	return specs
}

func setOf(shards ...int) (s Set) {
	for _, shard := range shards {
		s = s.With(shard)
	}
	return s
}

// pick returns count of the shards in from.
func pick(r *rand.Rand, from Set, count int) Set { return setOf(shuffled(r, from)[:count]...) }

func shuffled(r *rand.Rand, s Set) []int {
	shards := s.list()
	r.Shuffle(len(shards), func(i, j int) { shards[i], shards[j] = shards[j], shards[i] })
	return shards
}

// largestShapes are at the limits of width and of α.
var largestShapes = []Spec{
	{Kind: RS, N: 32, K: 16},
	{Kind: MSCR, N: 32, K: 16},
	{Kind: Clay, N: 16, K: 14},
	{Kind: Clay, N: 32, K: 16},
	{Kind: Clay, N: 17, K: 1},
	{MBCR, 32, 30, 30, 2},
	{MBCR, 32, 16, 30, 2},
	{MBCR, 32, 8, 16, 16},
	{MBCR, 32, 1, 31, 1},
}

func panics(f func()) (did bool) {
	defer func() { did = recover() != nil }()
	f()
	return false
}
