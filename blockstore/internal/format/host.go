package format

import (
	"encoding/binary"

	"github.com/zeebo/xxh3"

	"crfs/internal/wire"
)

// A Stamp says which commit the host's copy of the index is at.
type Stamp struct {
	Pool PoolID
	At   Mark
	// Acknowledged is the last commit up to At that is known to have been. Its checksum is not kept.
	// A commit after it was only found on a member, and may yet be outranked.
	Acknowledged Mark
	Branch       Branch // the last of its history, if any
}

// Encode returns the stamp as the index keeps it.
func (t Stamp) Encode() []byte {
	var w wire.Writer
	w.Raw(t.Pool[:])
	t.At.appendTo(&w)
	w.Uint(Version)
	t.Acknowledged.appendTo(&w)
	t.Branch.appendTo(&w)
	return w
}

// ParseStamp reads what Encode wrote. Format 1 has a branch's token in place
// of the nonce, and then only a flag for whether At was acknowledged.
func ParseStamp(data []byte) (Stamp, error) {
	r := wire.NewReader(data)
	t := Stamp{Pool: take16(r), At: takeMark(r)}
	if kind := r.Len(Version); kind == Version {
		t.Acknowledged, t.Branch = takeMark(r), takeBranch(r)
	} else {
		t.Branch.Token, t.At.Nonce = t.At.Nonce, 0
		if kind == 1 {
			t.Acknowledged = t.At
		}
	}
	return t, r.Done()
}

// A Receipt is the host's note of the last epoch that it started.
type Receipt struct {
	Pool  PoolID
	Epoch Epoch
	From  Mark // the commit that the epoch went on from, or a later one that the writers have
	// Writers each hold every commit of the epoch that was acknowledged.
	Writers []MemberID
	// Outbid are the nonces of earlier starts that the members then bore the markers of.
	Outbid []uint64
	Begun  bool   // the writers have taken a commit of the epoch
	Branch Branch // the last of its history, if any
	File   FileID // that it was written to
}

// A FileID tells a file of the host from its copies.
type FileID struct {
	Inode uint64
	Born  uint64 // in nanoseconds
}

// Encode returns the receipt as its file holds it.
func (c *Receipt) Encode() []byte {
	var w wire.Writer
	w.Raw(c.Pool[:])
	w.Uint(uint64(c.Epoch.Number))
	w.Fixed(c.Epoch.Nonce)
	c.From.appendTo(&w)
	appendMemberIDs(&w, c.Writers)
	w.Len(len(c.Outbid))
	for _, nonce := range c.Outbid {
		w.Fixed(nonce)
	}
	w.Bool(c.Begun)
	c.Branch.appendTo(&w)
	w.Fixed(c.File.Inode)
	w.Fixed(c.File.Born)
	w.Fixed(xxh3.Hash(w))
	return w
}

// ParseReceipt reads what Encode wrote.
func ParseReceipt(data []byte) (*Receipt, error) {
	end := len(data) - 8
	if end < 0 || binary.BigEndian.Uint64(data[end:]) != xxh3.Hash(data[:end]) {
		return nil, ErrCorrupt
	}
	r := wire.NewReader(data[:end])
	c := &Receipt{
		take16(r), Epoch{takeEpochNumber(r), r.Fixed()}, takeMark(r), takeMemberIDs(r), TakeList(r, r.Fixed), r.Bool(), takeBranch(r),
		FileID{r.Fixed(), r.Fixed()},
	}
	return c, r.Done()
}
