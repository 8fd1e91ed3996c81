package member_test

import (
	"io/fs"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/rig"
	"crfs/blockstore/internal/task"
	"crfs/internal/disk"
	"crfs/internal/disk/simdisk"
)

func TestACallThatHangsClosesItsConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := rig.NewDisks(t, 1)
		d.Dialer.Run, d.Dialer.Timeout = task.Runner{}, time.Minute
		c, err := d.Dialer.Open(d.Paths[0])
		rig.Must(t, err)
		answer := make(chan struct{})
		defer close(answer)
		err = c.Do(func() error {
			<-answer
			return nil
		})
		if err == nil || c.Live() || !c.Busy() {
			t.Errorf("error %v, live %v, busy %v", err, c.Live(), c.Busy())
		}
	})
}

func TestAFailedReadCountsOnlyAgainstADiskThatIsThere(t *testing.T) {
	p := rig.New(t, rig.RS(1, 1))
	c := p.Members.Get(1)
	c.ReadFailed(fs.ErrNotExist)
	c.ReadFailed(syscall.EIO)
	p.Host.Pull(p.Paths[0])
	blamed := c.ReadFailed(syscall.EIO)
	if h := c.Health.Load(); blamed || c.Live() || h.ChecksumErrors != 1 || h.ReadErrors != 1 {
		t.Errorf("blamed %v, live %v, health %+v", blamed, c.Live(), h)
	}
}

func TestAFileThatWillNotGoCountsOnce(t *testing.T) {
	p := rig.New(t, rig.RS(1, 1))
	p.Store(rig.Data(100))
	c, name := p.Members.Get(1), p.Files(0, format.ShardDir)[0]
	p.Fail(simdisk.OpRemove, name, syscall.EIO, 0)
	rig.Want(t, c.Prune(name), syscall.EIO)
	rig.Must(t, c.Prune(name))
	if !c.Stuck(name) {
		t.Error("the file is forgotten")
	}
}

func TestWritesKeepTheOrderOfTheirTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var q member.Queue
		var order []int
		c := &member.Conn{}
		for i, turn := range slices.Backward([]member.Turn{q.Join(c), q.Join(c), q.Join(c)}) {
			go turn.Take(func() { order = append(order, i) })
			synctest.Wait()
		}
		if !slices.Equal(order, []int{0, 1, 2}) {
			t.Errorf("the order is %d", order)
		}
	})
}

func TestAReadingOfTheRoomDoesNotUndoALaterOne(t *testing.T) {
	c := rig.New(t, rig.RS(1, 1)).Members.Get(1)
	earlier, later := c.BeginReading(), c.BeginReading()
	c.NoteInfo(disk.Info{Free: 2}, later)
	c.NoteInfo(disk.Info{Free: 1}, earlier)
	if free := c.Info().Free; free != 2 {
		t.Errorf("%d bytes are free", free)
	}
}
