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
