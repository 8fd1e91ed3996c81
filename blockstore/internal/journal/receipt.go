package journal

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
	"crfs/blockstore/internal/member"
	"crfs/internal/index"
)

// maxOutbid bounds how many failed starts a receipt remembers.
const maxOutbid = 2 * format.MaxMembers

// receipts keeps the host's note of the last epoch that it started. It is written under the commit lock.
type receipts struct {
	dir     string // empty if the host keeps nothing
	current atomic.Pointer[format.Receipt]
	unread  bool // there is one, and what it says is not known
	// copied is set while the receipt is not in the file that it was written to. It may then have been used already.
	copied atomic.Bool
}

func (r *receipts) load(pool format.PoolID) {
	if r.dir == "" {
		return
	}
	data, file, err := readOnHost(filepath.Join(r.dir, index.ReceiptName))
	if errors.Is(err, fs.ErrNotExist) {
		return
	}
	c, err := format.ParseReceipt(data)
	if r.unread = err != nil; err == nil && c.Pool == pool {
		r.copied.Store(file == format.FileID{} || file != c.File)
		r.current.Store(c)
	}
}

func (r *receipts) last() *format.Receipt { return r.current.Load() }

// save replaces the receipt. If it cannot, it deletes the old one, and fails only if that may still be there.
func (r *receipts) save(c *format.Receipt) error {
	if r.dir == "" {
		return nil
	}
	name := filepath.Join(r.dir, index.ReceiptName)
	err := replaceOnHost(name, func(file format.FileID) []byte {
		c.File = file
		return c.Encode()
	})
	if err != nil {
		// It is emptied too, in case a hard link to it is left.
		if gone := errors.Join(os.Truncate(name, 0), os.Remove(name)); gone != nil && !errors.Is(gone, fs.ErrNotExist) || syncOnHost(r.dir) != nil {
			return fmt.Errorf("note on this host which disks hold the last commit: %w", err)
		}
	}
	r.current.Store(c)
	r.copied.Store(false)
	return nil
}

func (cs *Copies) vouches(head *format.Segment, present []format.MemberID) bool {
	var witnesses []history.Witness
	for _, id := range present {
		witnesses = append(witnesses, history.Witness{Member: id, Latest: cs.Latest(cs.members.Get(id))})
	}
	return !cs.receipts.copied.Load() && history.Vouches(cs.receipts.last(), head, witnesses)
}

// NoteStart writes the receipt for an epoch that goes on from head. The caller holds the commit lock.
func (cs *Copies) NoteStart(e format.Epoch, head *format.Segment, conns []*member.Conn) error {
	c := &format.Receipt{Pool: head.Pool, Epoch: e, From: format.Mark{Position: head.Head(), Nonce: head.Epoch.Nonce}, Writers: member.IDs(conns)}
	c.Branch = head.LastBranch()
	if old := cs.receipts.last(); old != nil {
		c.Outbid = append(slices.Clone(old.Outbid), old.Epoch.Nonce)
	}
	for _, conn := range conns {
		if nonce := cs.Latest(conn).Nonce; !slices.Contains(c.Outbid, nonce) {
			c.Outbid = append(c.Outbid, nonce)
		}
	}
	c.Outbid = slices.DeleteFunc(c.Outbid[max(0, len(c.Outbid)-maxOutbid):], func(nonce uint64) bool { return nonce == 0 })
	return cs.receipts.save(c)
}

// NoteWriters records who took a commit, before it is acknowledged. It
// touches the host's disk only at first and when they change. The caller holds the commit lock.
func (cs *Copies) NoteWriters(head *format.Segment, writers []format.MemberID) error {
	old := cs.receipts.last()
	if old == nil || old.Begun && slices.Equal(old.Writers, writers) {
		return nil
	}
	c := *old
	c.Writers, c.Begun, c.Branch = writers, true, head.LastBranch()
	return cs.receipts.save(&c)
}

// HighestEpoch returns the highest number that this host or an attached member has seen reserved.
func (cs *Copies) HighestEpoch() (highest uint32) {
	if c := cs.receipts.last(); c != nil {
		highest = c.Epoch.Number
	}
	for _, c := range cs.members.Attached() {
		highest = max(highest, cs.Latest(c).Number)
	}
	return highest
}
