package fs

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"crfs/internal/disk/simdisk"
)

// fullRig is full of a file of 1 MiB, which it returns, and of another that a write has just failed to lengthen.
// The filesystem does no work in the background.
func fullRig(t *testing.T) (r *rig, victim, filler Inode) {
	r = newRig(t, Options{}, 8*mib)
	r.must(r.Close())
	victim, _ = r.written("victim", mib)
	r.must(r.store.Seal())
	filler = r.make(Root, "filler", regular)
	r.fails(syscall.ENOSPC, second(r.Write(filler, 0, r.random(16*mib))))
	return r, victim, filler
}

// lengthen needs more room than a full pool finds by chance.
func (r *rig) lengthen(id Inode) { r.put(id, r.attr(id).Size, r.random(512*kib)) }

// A delay holds up some calls to the disks until a writer has looked for room, more often than one search does.
type delay struct {
	reached, over chan struct{}
	begin, end    func()
	looks         atomic.Int32
}

func (r *rig) delay(op simdisk.Op, folder string) *delay {
	d := &delay{reached: make(chan struct{}), over: make(chan struct{})}
	d.begin, d.end = sync.OnceFunc(func() { close(d.reached) }), sync.OnceFunc(func() { close(d.over) })
	r.host.SetHook(func(c simdisk.Call) error {
		switch {
		case c.Op == op && strings.HasPrefix(c.Name, folder):
			d.begin()
			<-d.over
		case c.Op == simdisk.OpProbe && c.Path == r.pool.Paths[0] && d.looks.Load() > 0 && d.looks.Add(-1) == 0:
			d.end()
		}
		return nil
	})
	r.t.Cleanup(d.end)
	return d
}

// during runs a write while slow is held up.
func (d *delay) during(slow func() error, write func()) error {
	done := make(chan error, 1)
	go func() { done <- slow() }()
	<-d.reached
	d.looks.Store(12)
	write()
	d.end()
	return <-done
}

func TestAWriterWaitsForTheLastReaderOfADeletedFile(t *testing.T) {
	r, victim, filler := fullRig(t)
	r.must(r.store.Seal())
	read := func() error { return second(r.Read(victim, 0, make([]byte, mib))) }
	r.must(r.delay(simdisk.OpRead, "shards").during(read, func() {
		r.must(r.Unlink(Root, "victim"))
		r.lengthen(filler)
	}))
}

// Until the old checkpoint has gone the members hold two, and room is still kept for a second.
func TestAWriterWaitsForTheRoomThatACheckpointGivesBack(t *testing.T) {
	r := newRig(t, Options{}, 16*mib)
	r.must(r.Close())
	for i := range 24 {
		r.must(r.SetXattr(r.make(Root, fmt.Sprint(i), regular), "user.large", r.random(60*kib), 0))
	}
	r.written("victim", mib)
	r.must(r.store.Checkpoint())
	filler := r.make(Root, "filler", regular)
	r.fails(syscall.ENOSPC, second(r.Write(filler, 0, r.random(32*mib))))
	r.must(r.Unlink(Root, "victim"))
	r.must(r.store.Tidy())
	r.must(r.delay(simdisk.OpRemove, "checkpoint").during(r.store.Checkpoint, func() { r.lengthen(filler) }))
}

// The kernel lets go of a deleted file by a message of its own.
func TestAChangeThatOvertakesTheReleaseOfADeletedFileGetsItsRoom(t *testing.T) {
	for name, change := range map[string]func(*rig, Inode){
		"write":    (*rig).lengthen,
		"allocate": func(r *rig, id Inode) { r.must(r.Allocate(id, r.attr(id).Size, 512*kib, false)) },
	} {
		t.Run(name, func(t *testing.T) {
			r, victim, filler := fullRig(t)
			r.Hold(victim)
			r.must(r.Unlink(Root, "victim"))
			r.holds.doomed[victim] = time.Now().Add(time.Hour) // so that a stalled test is still in time
			d := r.delay("", "")
			release := func() error {
				d.begin()
				<-d.over
				r.holds.release(victim, 1)
				return nil
			}
			r.must(d.during(release, func() { change(r, filler) }))
		})
	}
}

func TestAWriterIsRefusedWhileADeletedFileStaysOpen(t *testing.T) {
	r, victim, filler := fullRig(t)
	r.Hold(victim)
	r.must(r.Unlink(Root, "victim"))
	r.fails(syscall.ENOSPC, second(r.Write(filler, r.attr(filler).Size, r.random(512*kib))))
	r.fails(syscall.ENOSPC, r.Allocate(filler, r.attr(filler).Size, 512*kib, false))
	r.Release(victim, 1)
	r.lengthen(filler)
}

// An inline read hangs for as long as its disk does, and keeps its stripe.
func TestNoRefusalWaitsForAReadThatHangsForGood(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, victim, filler := fullRig(t)
		r.must(r.store.Seal())
		d := r.delay(simdisk.OpRead, "shards")
		go func() { _, _ = r.ReadInline(victim, 0, make([]byte, kib)) }() // its disk is given up meanwhile
		<-d.reached
		r.host.SetHook(nil)
		r.must(r.Unlink(Root, "victim"))
		time.Sleep(2 * time.Minute)
		began := time.Now() // this clock moves only while all goroutines wait
		r.fails(syscall.ENOSPC, second(r.Write(filler, r.attr(filler).Size, r.random(16*mib))))
		r.fails(syscall.ENOSPC, r.Allocate(filler, 0, 64*mib, false))
		if waited := time.Since(began); waited > 10*time.Second {
			t.Errorf("the refusals waited for %v", waited)
		}
	})
}

func TestAQuotaGivesBackAtOnceWhatWasDeleted(t *testing.T) {
	frees := map[string]func(r *rig, dir, victim Inode){
		"a long truncation": func(r *rig, _, victim Inode) { r.truncate(victim, 0) },
		"an unlink that overtakes the close": func(r *rig, dir, victim Inode) {
			r.Hold(victim)
			r.BeginWriting(victim)
			r.must(r.Unlink(dir, "victim"))
			time.AfterFunc(100*time.Millisecond, func() { r.holds.release(victim, 1) })
		},
	}
	changes := map[string]func(r *rig, id Inode){
		"write":    func(r *rig, id Inode) { r.put(id, 0, r.random(mib)) },
		"allocate": func(r *rig, id Inode) { r.must(r.Allocate(id, 0, mib, false)) },
	}
	for freeing, free := range frees {
		for changing, change := range changes {
			t.Run(changing+" after "+freeing, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					r := newRig(t, Options{Batch: 1}, 64*mib)
					r.must(r.Close())
					dir := r.folderWith(Root, "dir", FolderSettings{Quota: mib})
					victim, next := r.make(dir, "victim", regular), r.make(dir, "next", regular)
					for i := range int64(64) {
						r.put(victim, i*32*kib, r.random(16*kib))
					}
					free(r, dir, victim)
					change(r, next)
					r.fails(syscall.EDQUOT, second(r.Write(next, mib, r.random(mib+1))))
				})
			})
		}
	}
}
