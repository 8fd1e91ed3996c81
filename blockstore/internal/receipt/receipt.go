// Package receipt keeps the host's note of the last epoch that it started, and of who holds its commits.
package receipt

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/history"
	"crfs/internal/hostfile"
	"crfs/internal/index"
)

// maxOutbid bounds how many failed starts a receipt remembers.
const maxOutbid = 2 * format.MaxMembers

// A File is the receipt on the host. Anyone may ask it; noting needs the commit lock.
type File struct {
	dir     string // empty if the host keeps nothing
	current atomic.Pointer[format.Receipt]
	unread  bool // there is one, and what it says is not known
	// copied is set while the receipt is not in the file that it was written to. It may then have been used already.
	copied atomic.Bool
}

// Load reads a pool's receipt in dir. With an empty dir there is none, and none is kept.
func Load(dir string, pool format.PoolID) *File {
	f := &File{dir: dir}
	if dir == "" {
		return f
	}
	data, id, err := hostfile.Read(filepath.Join(dir, index.ReceiptName))
	if errors.Is(err, fs.ErrNotExist) {
		return f
	}
	r, err := format.ParseReceipt(data)
	f.unread = err != nil
	if err == nil && r.Pool == pool {
		f.copied.Store(id == hostfile.ID{} || format.FileID(id) != r.File)
		f.current.Store(r)
	}
	return f
}

// save replaces the receipt. If it cannot, it deletes the old one, and fails only if that may still be there.
func (f *File) save(r *format.Receipt) error {
	if f.dir == "" {
		return nil
	}
	name := filepath.Join(f.dir, index.ReceiptName)
	err := os.MkdirAll(f.dir, 0o700)
	if err == nil {
		err = hostfile.Supersede(name, func(id hostfile.ID) []byte {
			r.File = format.FileID(id)
			return r.Encode()
		})
	}
	if err != nil {
		// It is emptied too, in case a hard link to it is left.
		gone := errors.Join(os.Truncate(name, 0), os.Remove(name))
		if gone != nil && !errors.Is(gone, fs.ErrNotExist) || hostfile.Sync(f.dir) != nil {
			return fmt.Errorf("note on this host which disks hold the last commit: %w", err)
		}
	}
	f.current.Store(r)
	f.copied.Store(false)
	return nil
}

// Vouches reports whether the receipt lets half of the members start from head.
func (f *File) Vouches(head *format.Segment, witnesses []history.Witness) bool {
	return !f.copied.Load() && history.Vouches(f.current.Load(), head, witnesses)
}

// Lasts reports that the receipt is for an epoch, and that the next mount will know it from a copy.
func (f *File) Lasts(e format.Epoch) bool {
	r := f.current.Load()
	return r != nil && r.Epoch == e && r.File != format.FileID{}
}

// LeftOut reports that this host has, or may have, acknowledged commits that none of the present members took.
func (f *File) LeftOut(head *format.Segment, present []format.MemberID) bool {
	return f.unread || history.LeftOut(f.current.Load(), head, present)
}

// Lacks reports that this host has acknowledged a commit that the history which ends in head has lost.
func (f *File) Lacks(head *format.Segment) bool { return history.Lacks(f.current.Load(), head) }

// Epoch returns the number of the last epoch that this host started, or 0.
func (f *File) Epoch() uint32 {
	if r := f.current.Load(); r != nil {
		return r.Epoch.Number
	}
	return 0
}

// NoteStart writes the receipt for an epoch that goes on from head.
func (f *File) NoteStart(e format.Epoch, head *format.Segment, writers []history.Witness) error {
	r := &format.Receipt{Pool: head.Pool, Epoch: e, From: format.Mark{Position: head.Head(), Nonce: head.Epoch.Nonce}, Branch: head.LastBranch()}
	if old := f.current.Load(); old != nil {
		r.Outbid = append(slices.Clone(old.Outbid), old.Epoch.Nonce)
	}
	for _, w := range writers {
		r.Writers = append(r.Writers, w.Member)
		if !slices.Contains(r.Outbid, w.Latest.Nonce) {
			r.Outbid = append(r.Outbid, w.Latest.Nonce)
		}
	}
	r.Outbid = slices.DeleteFunc(r.Outbid[max(0, len(r.Outbid)-maxOutbid):], func(nonce uint64) bool { return nonce == 0 })
	return f.save(r)
}

// NoteWriters records who took a commit, before it is acknowledged. It touches the host's disk only at first and when they change;
// and while the pool rests at each new segment, as no other member would show that the only fast one has lost its last.
func (f *File) NoteWriters(head *format.Segment, writers []format.MemberID) error {
	old, witness := f.current.Load(), head.Rest.Phase == format.Resting && head.Commits() == 1
	if old == nil || old.Begun && slices.Equal(old.Writers, writers) && !witness {
		return nil
	}
	r := *old
	if witness {
		r.From = format.Mark{Position: head.Head(), Nonce: head.Epoch.Nonce}
	}
	r.Writers, r.Begun, r.Branch = writers, true, head.LastBranch()
	return f.save(&r)
}
