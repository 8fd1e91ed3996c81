package blockstore

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"crfs/blockstore/internal/format"
	"crfs/internal/disk/simdisk"
	"crfs/internal/index"
)

const firstSSD = 4

// ledRig returns a 2+2 pool with an index on the host, and with fast members from firstSSD on. It rests, and has settled object 0.
func ledRig(t *testing.T, fast int) *rig {
	r := newSerialRig(t, rs22, Options{IndexDir: t.TempDir()})
	for i := range fast {
		r.options.Paths = append(r.options.Paths, "/ssd"+string(rune('0'+i)))
		r.host.Add(r.path(firstSSD+i), 64<<20)
		_, err := r.AddFast(r.path(firstSSD + i))
		must(t, err)
	}
	r.put(0, 1)
	r.comeToRest()
	return r
}

func (r *rig) comeToRest() {
	r.Helper()
	must(r, r.Reconcile(context.Background(), false))
	must(r, r.Rest(context.Background(), time.Unix(1e9, 0)))
}

func (r *rig) settleAll() (err error) {
	for more := true; more && err == nil; {
		more, err = r.Settle(context.Background(), objectOwners{}, errors.New("a test"))
	}
	return err
}

func (r *rig) lastSegment(disk int) string {
	names := slices.DeleteFunc(r.host.Disk(r.path(disk)).Files(), func(name string) bool { return !strings.HasPrefix(name, format.JournalDir) })
	return slices.Max(names)
}

func TestAFastMemberThatHasLostCommitsIsNotBelieved(t *testing.T) {
	for _, indexed := range []bool{false, true} {
		r := ledRig(t, 1)
		r.put(1, 4)
		must(t, r.Seal())
		must(t, r.Tidy())
		r.crash()
		if !indexed { // as in the first 30 s, only the receipt knows
			must(t, os.RemoveAll(filepath.Join(r.options.IndexDir, "badger")))
		}
		must(t, r.host.Disk(r.path(firstSSD)).Delete(r.lastSegment(firstSSD)))
		r.open()
		wantErr(t, r.StartWriting(false), ErrReadOnly)
		if rest := r.Status().Rest; rest.Stranded == nil || rest.Salvages != indexed {
			t.Fatalf("with the commits in the index: %v; the pool is %+v", indexed, rest)
		}
		r.verify(0, 1)
		must(t, r.GiveUpUnsettled())
		must(t, r.settleAll())
		r.options.IndexDir = ""
		r.restartWithout(0, 1, firstSSD)
		if indexed {
			r.verify(1, 4)
		}
		r.verify(0, 1)
	}
}

func TestForceOnATemporaryIndexOutdatesTheHostsReceipt(t *testing.T) {
	r := ledRig(t, 1)
	r.put(1, 2)
	r.crash()
	host := r.options.IndexDir
	r.options.IndexDir, r.options.ReceiptDir = t.TempDir(), host
	away := map[int]*simdisk.Disk{}
	for _, i := range []int{2, 3, firstSSD} {
		away[i] = r.host.Pull(r.path(i))
	}
	r.open()
	r.verify(0, 1)
	must(t, r.GiveUpUnsettled())
	r.put(2, 3)
	r.plugDisks(away)
	r.options.IndexDir, r.options.ReceiptDir = host, ""
	r.restartWithout(0, 1)
	wantErr(t, r.StartWriting(false), ErrReadOnly)
}

func TestForceSparesAFastMemberThatCameLate(t *testing.T) {
	r := ledRig(t, 1)
	r.put(1, 2)
	r.crash()
	r.options.IndexDir = ""
	ssd := r.host.Pull(r.path(firstSSD))
	r.open()
	r.host.Plug(r.path(firstSSD), ssd)
	if err := r.GiveUpUnsettled(); err == nil {
		t.Fatal("its changes were given up")
	}
	r.reopen()
	r.verify(0, 2)
}

func TestThePoolWakesThoughItsReceiptCannotBeWritten(t *testing.T) {
	for fast := 1; fast <= 2; fast++ {
		r := ledRig(t, fast)
		r.put(1, 3)
		must(t, r.Seal())
		// A folder with a file in it can be neither replaced nor deleted, by any user.
		receipt := filepath.Join(r.options.IndexDir, index.ReceiptName)
		must(t, errors.Join(os.Remove(receipt), os.MkdirAll(filepath.Join(receipt, "stuck"), 0o700)))
		r.host.SetHook(func(c simdisk.Call) error {
			if c.Path == r.path(firstSSD) && c.Op == simdisk.OpWrite {
				return syscall.EROFS
			}
			return nil
		})
		r.put(3, 4)
		must(t, r.settleAll())
		r.options.IndexDir = ""
		r.restartWithout([]int{firstSSD, firstSSD + 1}[:fast]...)
		r.verify(0, 4)
	}
}

func TestAFullPoolKeepsTheSettledVersionUntilTheNewOneFits(t *testing.T) {
	const pieces, pieceBytes = 100, 16 * format.PayloadSize // so that settling cuts none
	r := ledRig(t, 1)
	must(t, r.drop(0))
	for id := range pieces {
		data := make([]byte, pieceBytes)
		_, _ = rand.NewChaCha8([32]byte{byte(id)}).Read(data) // never fails
		must(t, r.Write(Owner{Inode: uint64(id + 2)}, data, func(tx *Tx, span Span) error {
			putSpan(tx, id+1, span)
			return nil
		}))
	}
	for i := range firstSSD {
		must(t, fillDisk(r.host.Disk(r.path(i))))
	}
	for range 3 {
		wantErr(t, r.settleAll(), ErrNoSpace)
		must(t, errors.Join(r.Reconcile(context.Background(), false), r.Tidy()))
	}
	r.options.IndexDir, r.options.Older = "", true
	r.restartWithout(firstSSD)
	must(t, r.tryGet(0))
}
