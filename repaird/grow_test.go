package repaird_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/internal/disk/simdisk"
)

var piles = flag.Int("piles", 16, "how many random pools TestWhatIsAcceptedFinishes tries")

func long(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow, and being serial has no race to find")
	}
	t.Parallel()
}

func (r *rig) add(disk int, capacity int64) {
	r.t.Helper()
	r.host.Add(path(disk), capacity)
	r.check(r.AddDisk(r.t.Context(), path(disk)))
}

func (r *rig) remove(disk int) error {
	_, err := r.RemoveDisk(r.t.Context(), path(disk))
	return err
}

func (r *rig) convert(code coding.Spec) error {
	_, err := r.Convert(r.t.Context(), code)
	return err
}

func (r *rig) expectCode(code coding.Spec) {
	r.t.Helper()
	for _, g := range r.store.Status().Groups {
		r.expect(g.Code == code, "%d stripes are %s, want %s", g.Stripes, g.Code, code)
	}
}

func TestRebalanceMovesLittleAndUnlocksAll(t *testing.T) {
	long(t)
	for _, c := range []struct {
		added       []int64
		moved, best int64 // best is the raw bytes that 2+1 can use
	}{
		{[]int64{16 * mib}, 32 * mib / 3, 64 * mib},
		{[]int64{64 * mib}, 16 * mib, 72 * mib},
		{[]int64{4 * mib, 24 * mib}, 44 * mib / 3, 76 * mib},
	} {
		r := newRig(t, rs21, sizes(3, 16*mib))
		share := float64(r.fill()) / (48 * mib)
		for i, capacity := range c.added {
			r.add(3+i, capacity)
		}
		promised, free := r.Snapshot().Stranded, r.store.Status().Free
		got, err := r.Rebalance(t.Context())
		unlocked := r.store.Status().Free - free
		r.expect(max(promised-unlocked, unlocked-promised) < promised/10, "%d bytes were stranded, and %d unlocked", promised, unlocked)
		r.expect(err == nil && got.Written <= c.moved*105/100, "adding %d moved %d bytes, want %d (error %v)", c.added, got.Written, c.moved, err)
		again, err := r.Rebalance(t.Context())
		r.expect(err == nil && again.Shards <= 1, "a second rebalance: %+v, %v", again, err)
		held, want := r.fill(), int64(share*float64(c.best))
		r.expect(held >= want*97/100, "after adding %d the pool takes %d bytes, want %d", c.added, held, want)
		r.survives(0)
	}
}

func TestRemoveDrainsADiskPresentOrDead(t *testing.T) {
	t.Parallel()
	r := newRig(t, rs21, sizes(5, 16*mib))
	r.write(8 * mib)
	r.check(r.remove(0))
	r.expect(len(r.host.Disk(path(0)).Files()) == 0, "a removed disk was not emptied")
	dead := r.pull(1)[0]
	r.check(r.remove(1))
	r.expectWhole(3)
	r.refused(r.remove(2), "convert --width 2")
	r.refused(r.remove(9), "not a disk of this pool")

	r.host.Plug(path(1), dead)
	r.opts.Paths = append(r.opts.Paths, path(1))
	r.restart()
	before := dead.Counters().Written
	r.settle()
	others := r.Snapshot().Others
	r.expect(len(others) == 1 && others[0].State == blockstore.Removed && dead.Counters().Written == before, "%+v", others)
	r.check(r.remove(1))
	r.expectWhole(3)
	r.survives(2)
}

func TestRefusalsGiveTheFigures(t *testing.T) {
	t.Parallel()
	r := newRig(t, rs21, sizes(4, 8*mib))
	r.write(17 * mib)
	r.refused(r.remove(0), "there is room for")
	r.refused(r.convert(rs22), "would have room for")
	r.refused(r.convert(clay42), "needs 6, and the pool has 4")
	r.refused(r.AddDisk(t.Context(), path(0)), "already")
	r.refused(r.AddDisk(t.Context(), "/nowhere"), "/nowhere")
	r.pull(3)
	_, err := r.Rebalance(t.Context())
	r.refused(err, path(3))
	r.refused(r.convert(rs22), path(3))
	r.expectCode(rs21)
	r.expect(len(r.opts.Paths) == 4 && !slices.ContainsFunc(r.store.Status().Disks, func(m blockstore.Disk) bool { return m.Leaving }), "a refusal changed the pool")
}

func TestReplaceCopiesWhatReadsAndRebuildsTheRest(t *testing.T) {
	t.Parallel()
	r := newRig(t, rs21, sizes(3, 8*mib))
	r.fill()
	r.ruin(0, r.shardFiles(0)[5])
	r.host.Add(path(3), 8*mib)
	got, err := r.ReplaceDisk(t.Context(), path(0), path(3))
	r.expect(err == nil && got.Stripes > 100 && got.Read < got.Written*11/10, "%+v, %v", got, err)
	r.expectWhole(3)
	r.survives(1)
}

func TestADiskAddedWhereOneIsAbsentReplacesIt(t *testing.T) {
	t.Parallel()
	r := newRig(t, rs21, sizes(3, 8*mib))
	r.write(mib)
	r.add(0, 8*mib)
	r.expectWhole(3)
}

func TestAJoinThatFailedIsNotResumed(t *testing.T) {
	t.Parallel()
	r := newRig(t, rs21, sizes(3, 8*mib))
	save := r.opts.Save
	r.opts.Save = func([]string, []string, coding.Spec) error { return errors.New("permission denied") }
	r.restart()
	fresh := r.host.Add(path(3), 8*mib)
	r.refused(second(r.ReplaceDisk(t.Context(), path(0), path(3))), "update the config")
	r.opts.Save = save
	r.restart()
	r.settle()
	r.expect(len(fresh.Files()) == 0, "a command that failed was carried out later")
}

func TestAJoinWaitsForTheDiskBehindABindMount(t *testing.T) {
	t.Parallel()
	r := newRig(t, rs21, sizes(3, 8*mib))
	r.host.UseBindMounts()
	fresh := r.host.Add(path(3), 8*mib)
	r.host.SetHook(func(c simdisk.Call) error {
		if c.Disk == fresh && c.Op == simdisk.OpCreate {
			r.host.PowerCut()
		}
		return nil
	})
	r.expect(r.AddDisk(t.Context(), path(3)) != nil, "the disk joined through a power cut")
	r.host.SetHook(nil)
	r.crash()
	r.pull(3)
	r.start()
	r.steps(10) // a write to the bare mount point would panic
	r.host.Plug(path(3), fresh)
	r.settle()
	r.expectWhole(4)
}

func TestConvertAsDisksArrive(t *testing.T) {
	t.Parallel()
	r := newRig(t, rs21, sizes(3, 8*mib))
	r.write(12 * mib)
	r.add(3, 8*mib)
	r.check(r.convert(rs22))
	r.expectCode(rs22)
	r.fill()
	r.add(4, 8*mib)
	r.add(5, 8*mib)
	r.check(r.convert(clay42))
	r.expectCode(clay42)
	r.expect(r.fill() > 24*mib, "the new code's space is not there")
	r.survives(0, 1)
}

func TestConvertWaitsForAnAbsentDisk(t *testing.T) {
	t.Parallel()
	r := newRig(t, rs21, sizes(4, 16*mib))
	r.write(8 * mib)
	_, _ = r.Convert(begun(), rs22)
	r.until("some of the conversion", r.working("convert", mib))
	old := r.pull(0)[0]
	r.expectQuiet()
	r.expect(slices.ContainsFunc(r.store.Status().Groups, func(g blockstore.Group) bool { return g.Code == rs21 }), "it went on without the disk")
	r.host.Plug(path(0), old)
	r.settle()
	r.expectCode(rs22)
	r.expectWhole(4)
}

// Each change is cut short at every few calls in turn. It must then finish by
// itself, or not have begun, and never leave a stripe with less than one shard to lose.
func TestChangesSurviveAPowerCut(t *testing.T) {
	long(t)
	fresh := path(4)
	for name, c := range map[string]struct {
		do      func(context.Context, *rig) error
		members int
	}{
		"add":     {func(ctx context.Context, r *rig) error { return r.AddDisk(ctx, fresh) }, 5},
		"remove":  {func(ctx context.Context, r *rig) error { return second(r.RemoveDisk(ctx, path(0))) }, 3},
		"replace": {func(ctx context.Context, r *rig) error { return second(r.ReplaceDisk(ctx, path(0), fresh)) }, 4},
		"convert": {func(ctx context.Context, r *rig) error { return second(r.Convert(ctx, rs22)) }, 4},
	} {
		t.Run(name, func(t *testing.T) {
			cutAtEveryFewCalls(func() *rig { return newRig(t, rs21, sizes(4, 8*mib)) }, c.members, c.do)
		})
	}
}

// cutAtEveryFewCalls makes a change that leaves so many members to a pool of four, which has a blank fifth disk beside it.
func cutAtEveryFewCalls(newPool func() *rig, members int, change func(context.Context, *rig) error) {
	for calls, cut := 0, true; cut; calls += 7 {
		r := newPool()
		r.write(512 * kib)
		r.host.Add(path(4), 8*mib)
		r.host.CutAfter(calls)
		err := change(r.t.Context(), r)
		cut = r.host.Down()
		r.expect(cut || err == nil, "%v", err)
		r.crash()
		r.start()
		r.expect(r.store.Status().Margin >= 1, "after %d calls a stripe has no redundancy", calls)
		r.settle()
		s := r.store.Status()
		r.expect(len(s.Disks) == members || cut && len(s.Disks) == 4, "after %d calls there are %d members", calls, len(s.Disks))
		r.expectWhole(len(s.Disks))
		r.expectCode(s.Code)
		r.survives(1)
	}
}

// On random piles of disks, nearly full, whatever is not refused must finish.
func TestWhatIsAcceptedFinishes(t *testing.T) {
	long(t)
	for seed := range uint64(*piles) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			capacities := make([]int64, 4+random.IntN(3))
			for i := range capacities {
				capacities[i] = 3*mib + random.Int64N(mib<<random.IntN(3))
			}
			r := newRig(t, rs21, capacities)
			var err error
			if seed%2 == 0 {
				r.fill()
				width := 4 + random.IntN(len(capacities)-3)
				err = r.convert(coding.Spec{Kind: coding.RS, N: width, K: width - 1})
			} else {
				r.write(int(r.store.Status().Free) * (60 + random.IntN(20)) / 100)
				err = r.remove(random.IntN(len(capacities)))
			}
			r.expect(err == nil || strings.HasPrefix(err.Error(), "cannot "), "on %d: %v", capacities, err)
			r.expectCode(r.store.Status().Code)
			r.survives(1)
		})
	}
}

func second[T any](_ T, err error) error { return err }

// No member counts until it has been listed, which takes minutes on a large pool.
func TestARemovalThatResumesAtAStartCanBeStopped(t *testing.T) {
	r := newRig(t, rs21, sizes(4, 16*mib))
	r.check(r.store.Retire(4))
	r.write(mib)
	r.restart()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	r.host.SetHook(func(c simdisk.Call) error {
		if c.Op == simdisk.OpList && c.Name == "shards" {
			stop()
		}
		return nil
	})
	for ctx.Err() == nil {
		_, _ = r.Step(ctx) // the last one is stopped
	}
	r.expect(len(r.store.Status().Disks) == 4, "the removal went on after it was stopped")
	r.settle()
	r.expect(len(r.store.Status().Disks) == 3 && len(r.host.Disk(path(3)).Files()) == 0, "the disk was not removed and emptied")
}
