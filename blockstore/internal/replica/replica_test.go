package replica_test

import (
	"bytes"
	"io"
	"syscall"
	"testing"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/replica"
	"crfs/blockstore/internal/rig"
)

func current(p *rig.Pool) *format.Segment {
	return core.Get(p.Core, func(s *core.State) *format.Segment { return s.Journal.Current() })
}

func TestASegmentLoadsWhileOneCopyIsSound(t *testing.T) {
	p := rig.New(t, rig.RS(1, 1))
	head := current(p)
	ref := head.Earlier[0]
	rig.Must(t, p.Disk(0).Flip(ref.Name(), 20))
	if replica.VerifySegment(p.Members.Get(1), ref) == nil {
		t.Error("a rotten copy passes")
	}
	g, err := p.Copies.Load(head, ref)
	if err != nil || g.Ref() != ref {
		t.Fatalf("the sound copy was not found: %v", err)
	}
	rig.Must(t, p.Disk(1).Flip(ref.Name(), 20))
	if _, err := p.Copies.Load(head, ref); err == nil {
		t.Error("a rotten segment has loaded")
	}
}

func TestACheckpointReadsAroundADamagedCopy(t *testing.T) {
	p, data := rig.New(t, rig.RS(1, 1)), rig.Data(100_000)
	c, err := p.Copies.WriteCheckpoint(current(p).Head(), p.Members.Writers(), func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	})
	rig.Must(t, err)
	if holders := p.Copies.Holders(c, p.Members.Attached()); holders != 2 {
		t.Errorf("%d members hold it", holders)
	}
	rig.Must(t, p.Disk(0).Flip(p.Files(0, format.CheckpointDir)[0], 50_000))
	if got, err := io.ReadAll(p.Copies.ReadCheckpoint(c)); err != nil || !bytes.Equal(got, data) {
		t.Errorf("it differs (%v)", err)
	}
}

func TestAMemberWhoseNewestSegmentDoesNotReadIsInDoubt(t *testing.T) {
	p := rig.New(t, rig.RS(2, 1))
	p.Pull(2)
	rig.Must(t, p.Restart())
	rig.Must(t, p.Manager.Start(false))
	rig.Must(t, p.Disk(0).Deny(current(p).Ref().Name(), syscall.EIO))
	rig.Must(t, p.Restart())
	rig.Want(t, p.Copies.Doubt(p.Members.Get(1)), syscall.EIO)
	rig.Must(t, p.Copies.Doubt(p.Members.Get(2)))
}

// A crash may undo a rename, or on a bucket leave both names.
func TestASegmentThatIsStillStagedIsNoDamage(t *testing.T) {
	p := rig.New(t, rig.RS(1, 1))
	head, c := current(p), p.Members.Get(1)
	g, err := p.Copies.Load(head, head.Earlier[0])
	rig.Must(t, err)
	damaged := func(change error) bool {
		rig.Must(t, change)
		h, err := replica.Inspect(c, head.Pool)
		rig.Must(t, err)
		return h.Damaged(head)
	}
	name := g.Ref().Name()
	if damaged(c.CreateFile(name+format.StagedSuffix, g.Frames)) || damaged(c.Remove(name)) {
		t.Error("a staged segment counts as damage")
	}
	if !damaged(c.Remove(name + format.StagedSuffix)) {
		t.Error("a lost segment counts as none")
	}
}
