package fs

import (
	"syscall"
	"testing"
	"time"

	"crfs/internal/disk/simdisk"
)

func TestAWriterThatLacksRoomSettlesWhatAWakingHasLeft(t *testing.T) {
	const ssd = "/mnt/ssd"
	r := newRig(t, Options{Serial: true}, 4*mib)
	r.host.Add(ssd, 64*mib)
	_, err := r.store.AddFast(ssd)
	r.must(err)
	r.must(r.store.Reconcile(t.Context(), false))
	r.must(r.store.Rest(t.Context(), time.Unix(1, 0)))
	file, err := r.Create(Root, "file", Node{Mode: regular})
	r.must(err)
	_, err = r.Write(file.Inode, 0, make([]byte, mib))
	r.must(err)
	r.host.SetHook(func(c simdisk.Call) error {
		if c.Path == ssd && c.Op == simdisk.OpSync {
			return syscall.EIO
		}
		return nil
	})
	r.must(r.Sync())
	if rest := r.store.Status().Rest; rest.Resting || rest.Stripes == 0 {
		t.Fatalf("the hard disks have not taken over before the data has moved: %+v", rest)
	}
	_, err = r.Write(file.Inode, mib, make([]byte, 16*mib))
	r.fails(syscall.ENOSPC, err)
	if left := r.store.Status().Rest.Stripes; left > 0 {
		t.Errorf("%d stripes are still on the fast member", left)
	}
}
