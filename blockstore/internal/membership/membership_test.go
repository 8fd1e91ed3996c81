package membership_test

import (
	"context"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/rig"
	"crfs/blockstore/internal/writer"
	"crfs/internal/disk/simdisk"
)

func TestAFailedCreateLeavesEveryDiskEmpty(t *testing.T) {
	d := rig.NewDisks(t, 3)
	rig.Want(t, d.Create(rig.RS(2, 2)), errs.ErrTooFew)
	d.Fail(simdisk.OpSync, format.JournalDir, syscall.EIO, 2)
	rig.Want(t, d.Create(rig.RS(2, 1)), syscall.EIO)
	for i := range d.Paths {
		if names := d.Disk(i).Files(); len(names) > 0 {
			t.Errorf("disk %d has %q", i, names)
		}
	}
}

func TestAMemberLeavesOnlyIfTheCodeCanSpareItAndItIsDrained(t *testing.T) {
	p := rig.New(t, rig.RS(1, 1))
	p.Store(rig.Data(100))
	rig.Want(t, p.Manager.Retire(1), errs.ErrTooFew)
	p.Host.Add("/new", rig.DiskBytes)
	_, err := p.Manager.Add("/new", 1)
	rig.Must(t, err)
	if err := p.Manager.Remove(1); err == nil || len(p.Files(0, format.ShardDir)) == 0 {
		t.Errorf("removing a member with a shard gives %v", err)
	}
}

func TestALeavingMemberIsAwaitedUntilNoDraftHasAShardOnIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := rig.New(t, rig.RS(2, 1))
		var draft *writer.Open
		rig.Must(t, p.Try(func(s *core.State) (err error) {
			if draft, err = p.Writer.Draft(s, writer.Kind{}); err == nil {
				p.Writer.Fill(draft, format.Owner{Inode: 1}, rig.Data(100))
				p.Writer.Seal(s, draft)
				p.Writer.Await(s, draft)
			}
			return err
		}))
		rig.Must(t, p.Manager.AwaitDrafts(t.Context()))
		p.Pull(0)
		p.Host.Add("/new", rig.DiskBytes)
		_, err := p.Manager.Add("/new", 1)
		rig.Must(t, err)

		ctx, cancel := context.WithCancel(t.Context())
		results := make(chan error, 2)
		for _, ctx := range []context.Context{ctx, t.Context()} {
			go func() { results <- p.Manager.AwaitDrafts(ctx) }()
		}
		synctest.Wait()
		cancel()
		rig.Want(t, <-results, context.Canceled)
		if synctest.Wait(); len(results) > 0 {
			t.Fatal("the wait has ended before the draft")
		}
		p.Do(func(s *core.State) { p.Writer.Discard(s, draft) })
		rig.Must(t, <-results)
		rig.Must(t, p.Manager.Remove(1))
	})
}

func TestAMemberRejoinsOnlyOnceItsEarlierCallsHaveReturned(t *testing.T) {
	for takes, rejoins := range map[time.Duration]bool{100 * time.Millisecond: true, time.Hour: false} {
		synctest.Test(t, func(t *testing.T) {
			p := rig.New(t, rig.RS(1, 1))
			defer time.Sleep(takes)
			go p.Members.At(p.Paths[1]).Do(func() error { //nolint:errcheck // its disk goes meanwhile
				time.Sleep(takes)
				return nil
			})
			synctest.Wait()
			p.Pull(1)
			p.Plug(1)
			if err := p.Manager.Rejoin(p.Paths[1]); (err == nil) != rejoins {
				t.Errorf("beside a call of %v, rejoining gives %v", takes, err)
			}
		})
	}
}

func TestAMemberThatRejoinsGetsTheCommitsThatItMissed(t *testing.T) {
	p := rig.New(t, rig.RS(1, 1))
	p.Pull(1)
	p.Put("a")
	rig.Must(t, p.Upkeep.Commit())
	p.Plug(1)
	rig.Must(t, p.Manager.Rejoin(p.Paths[1]))
	p.Pull(0)
	rig.Must(t, p.Restart())
	if !p.Has("a") {
		t.Error("the member lacks the change")
	}
}
