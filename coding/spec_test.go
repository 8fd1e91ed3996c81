package coding

import (
	"math"
	"strings"
	"testing"
)

func TestChoose(t *testing.T) {
	for _, c := range []struct {
		kind                            Kind
		width, tolerate, helpers, joint int
		want                            string // a name, or part of an error
	}{
		{0, 2, 0, 0, 0, "rs 1+1"},
		{0, 3, 0, 0, 0, "rs 2+1"},
		{0, 3, 2, 0, 0, "rs 1+2"},
		{0, 4, 0, 0, 0, "mscr 2+2"},
		{0, 5, 0, 0, 0, "clay 3+2"},
		{0, 6, 0, 0, 0, "clay 4+2"},
		{0, 6, 1, 0, 0, "rs 5+1"},
		{0, 6, 3, 0, 0, "mscr 3+3"},
		{0, 9, 3, 0, 0, "clay 6+3"},
		{0, 10, 0, 0, 0, "clay 8+2"},
		{0, 11, 0, 0, 0, "rs 9+2"},
		{Clay, 16, 0, 0, 0, "clay 14+2"},
		{MSCR, 32, 0, 0, 0, "mscr 16+16"},
		{MBCR, 2, 0, 0, 0, "mbcr 1+1 (d=1, t=1)"},
		{MBCR, 6, 3, 0, 0, "mbcr 3+3 (d=4, t=2)"},
		{MBCR, 6, 3, 5, 0, "mbcr 3+3 (d=5, t=1)"},
		{MBCR, 7, 4, 0, 3, "mbcr 3+4 (d=4, t=3)"},
		{0, 1, 0, 0, 0, "2 to 32 disks, not 1"},
		{0, 33, 0, 0, 0, "2 to 32 disks, not 33"},
		{0, 4, 4, 0, 0, "at most 3, not 4"},
		{0, 4, -1, 0, 0, "at most 3, not -1"},
		{MSCR, 5, 0, 0, 0, "at least 4, not 5; possible on 5 disks: rs 3+2, mbcr 3+2 (d=3, t=2), clay 3+2"},
		{MSCR, 6, 2, 0, 0, "exactly 3 losses, not 2; possible on 6 disks: rs 4+2, mbcr 4+2 (d=4, t=2), clay 4+2"},
		{Clay, 3, 0, 0, 0, "at least 2; possible on 3 disks: rs 2+1, mbcr"},
		{Clay, 17, 0, 0, 0, "limit of 256 sub-chunks"},
		{MBCR, 6, 3, 2, 0, "3 to 4 helpers, not 2"},
		{MBCR, 6, 3, 6, 0, "3 to 5 helpers, not 6"},
		{MBCR, 6, 3, 0, 4, "1 to 3 disks jointly, not 4"},
		{0, 6, 0, 4, 0, "only mbcr takes"},
		{9, 6, 0, 0, 0, "unknown code number 9"},
	} {
		spec, err := Choose(c.kind, c.width, c.tolerate, c.helpers, c.joint)
		if err == nil && spec.String() != c.want || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: got %v, %v", c, spec, err)
		}
	}
}

// A Spec comes from a disk, so it may hold anything.
func TestValidateSurvivesGarbage(t *testing.T) {
	r, valid := seeded(6), 0
	numbers := []int{math.MinInt, -1, 0, 0, 0, 1, 2, 3, 4, 33, math.MaxInt}
	number := func() int { return numbers[r.IntN(len(numbers))] }
	for range 20000 {
		spec := Spec{Kind(r.IntN(6)), number(), number(), number(), number()}
		name, _, _ := spec.String(), spec.Alpha(), spec.Sources()
		if _, err := New(spec); err != nil {
			continue
		}
		valid++
		s := newStripe(spec, 1)
		if spec.Tolerance() > 0 {
			s.checkLoss(t, setOf(0))
		}
		if spec.N > 4 {
			t.Fatalf("accepted %s", name)
		}
	}
	if valid == 0 {
		t.Error("no Spec was valid")
	}
}

func TestNames(t *testing.T) {
	for name, number := range map[string]Kind{"rs": 1, "mscr": 2, "mbcr": 3, "clay": 4} {
		if kind, err := ParseKind(strings.ToUpper(name)); err != nil || kind != number || kind.String() != name {
			t.Errorf("%s is %d, %v", name, kind, err)
		}
	}
	for name, want := range map[string]Method{"auto": Auto, "cooperative": Cooperative, "decode": Decode} {
		if m, err := ParseMethod(strings.ToUpper(name)); err != nil || m != want || m.String() != name {
			t.Errorf("%s is %d, %v", name, m, err)
		}
	}
	if _, err := ParseKind(""); err == nil || !strings.Contains(err.Error(), "rs, mscr, mbcr, clay") {
		t.Errorf("empty code name: %v", err)
	}
	if _, err := ParseMethod("fast"); err == nil || !strings.Contains(err.Error(), "auto, cooperative, decode") {
		t.Errorf("unknown method: %v", err)
	}
}

func TestSet(t *testing.T) {
	s := Set(0).With(0).With(31).With(7).With(7).Without(0).Without(3)
	if s != 1<<31|1<<7 || s.Len() != 2 || !s.Has(31) || s.Has(0) || s.Has(32) || s.Has(-1) {
		t.Errorf("got %b", s)
	}
}

func TestACodeOfOneShardIsItsData(t *testing.T) {
	spec := Spec{Kind: RS, N: 1, K: 1}
	code, err := New(spec)
	if err != nil {
		t.Fatal(err)
	}
	if plan := code.Encode(); len(plan.Inputs()) != 1 || plan.Inputs()[0] != code.Source(0) || len(plan.Outputs()) != 0 {
		t.Errorf("it encodes %v into %v", plan.Inputs(), plan.Outputs())
	}
	if _, err := code.Repair(setOf(0), 0, Auto); err == nil {
		t.Error("it repairs its only shard")
	}
	if chosen, err := Choose(RS, 1, 0, 0, 0); err == nil {
		t.Errorf("Choose gives %v", chosen)
	}
}
