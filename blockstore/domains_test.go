package blockstore

import (
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"

	"crfs/blockstore/internal/format"
	"crfs/coding"
	"crfs/internal/disk/simdisk"
	"crfs/internal/placement"
)

// boxedRig has a disk for each name of an enclosure, and is to survive the loss of any.
func boxedRig(t *testing.T, code coding.Spec, enclosures ...string) *rig {
	r := newRigWith(t, Options{Serial: rand.New(rand.NewPCG(1, 2))}, code, slices.Repeat([]int64{64 << 20}, len(enclosures))...)
	for i, name := range enclosures {
		must(t, r.SetEnclosure(MemberID(i+1), name))
	}
	must(t, r.SetRule(placement.Rule{Code: code, SurviveDomain: true}))
	return r
}

func TestTheFirstEnclosureTurnsTheFeatureOn(t *testing.T) {
	r := newSerialRig(t, rs22, Options{})
	for _, name := range []string{"", "no name", "usb"} {
		err := r.SetEnclosure(1, name)
		r.reopen()
		if on := slices.Contains(r.head().Features, format.Domains); (err != nil) != (name == "no name") || on != (name == "usb") || r.HasDomains() != on {
			t.Errorf("%q gives %v, and the features %q", name, err, r.head().Features)
		}
	}
}

func TestACheckpointInOneDomainReplacesNone(t *testing.T) {
	for takers, replaced := range map[int]bool{3: false, 4: true} {
		r := boxedRig(t, rs22, "a", "a", "a", "b", "b", "b")
		must(t, r.Checkpoint())
		r.put(0, 1)
		old := r.head().Checkpoint
		r.host.SetHook(func(c simdisk.Call) error {
			if c.Op == simdisk.OpWrite && c.Path >= r.path(takers) && strings.HasPrefix(c.Name, format.CheckpointDir) {
				return syscall.ENOSPC
			}
			return nil
		})
		if err := r.Checkpoint(); (err == nil) != replaced || (r.head().Checkpoint.Name() != old.Name()) != replaced {
			t.Errorf("with %d takers, a checkpoint gives %v", takers, err)
		}
	}
}

// Both have three shards, but two of the copy's would lie in one enclosure.
func TestAStripeThatOutlastsAnyDomainIsNotGivenUpForOneThatDoesNot(t *testing.T) {
	r := boxedRig(t, rs22, "a", "a", "", "", "")
	back, last := r.pullDisks(1), r.pullDisks(4)
	r.put(0, 5)
	must(t, r.Seal())
	old := r.onlyStripe()
	r.plugDisks(back)
	must(t, r.Rejoin(r.path(1)))
	r.pullDisks(3)
	wantErr(t, r.Rewrite(t.Context(), []StripeID{old.ID}, objectOwners{}, false)[0], ErrTooFew)
	r.plugDisks(last)
	must(t, r.Rejoin(r.path(4)))
	must(t, r.Rewrite(t.Context(), []StripeID{old.ID}, objectOwners{}, false)[0])
	r.verify(0, 5)
}

func TestAFullDomainStopsWritesRatherThanTheOtherTakingMore(t *testing.T) {
	r := boxedRig(t, rs22, "a", "a", "a", "a", "b", "b", "b", "b")
	for i := 4; i < 8; i++ {
		d := r.host.Disk(r.path(i))
		d.Take(simdisk.Room{Bytes: d.Free().Bytes - 1<<20})
	}
	r.Probe()
	var err error
	written := 0
	for ; err == nil; written++ {
		err = r.tryPut(written)
	}
	wantErr(t, err, ErrNoSpace)
	must(t, r.Seal())
	if s := r.Status(); s.Stripes == 0 || s.Degraded > 0 || s.Layout.Bunched() > 0 {
		t.Errorf("the stripes are %+v", s.Groups)
	}
	r.pullDisks(0, 1, 2, 3)
	r.verify(0, written-1)
}
