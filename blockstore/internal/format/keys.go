package format

import (
	"encoding/binary"
	"strconv"

	"crfs/internal/wire"
)

// The store's keys in the index. The layer above owns all that start with a lower-case letter.
const (
	BlockPrefix  = 'B' // stripe: its table of blocks, if it is compressed
	ClaimPrefix  = 'C' // stripe, offset: whose the data there was written for
	FastPrefix   = 'F' // stripe: it lies on fast members
	GroupPrefix  = 'G' // code, members: how many stripes lie so
	HealthPrefix = 'H' // member: its error counts
	NotePrefix   = 'N' // name: a note
	StripePrefix = 'S' // stripe: its record
	TailPrefix   = 'T' // stripe, offset: data not yet sealed
	UsagePrefix  = 'U' // live and wasted bytes
	WastePrefix  = 'W' // grade, stripe: a candidate for compaction
)

// StripeKey returns the key of a stripe's record, or the start of the keys of its claims or its tail.
func StripeKey(prefix byte, id StripeID) []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 13), prefix), uint64(id))
}

// OffsetKey returns the key of claims or tail data that begin at off.
func OffsetKey(prefix byte, id StripeID, off int) []byte {
	return binary.BigEndian.AppendUint32(StripeKey(prefix, id), uint32(off))
}

// WasteKey returns the key that lists a stripe for compaction.
func WasteKey(grade int, id StripeID) []byte {
	return binary.BigEndian.AppendUint64([]byte{WastePrefix, byte(grade)}, uint64(id))
}

// HealthKey returns the key of a member's error counts.
func HealthKey(id MemberID) []byte { return StripeKey(HealthPrefix, StripeID(id)) }

// NoteKey returns the key of a note.
func NoteKey(name string) []byte { return append([]byte{NotePrefix}, name...) }

// SizeKey returns the key of the note that says how many bytes of shards a member can hold.
func SizeKey(id MemberID) []byte { return NoteKey("size " + strconv.Itoa(int(id))) }

// The keys of the notes that go with the feature Folders.
var (
	AskedKey     = NoteKey("tolerance") // the highest that a folder has
	ScatteredKey = NoteKey("scattered") // files that lay on one member may no longer do so
)

// KeyID returns the stripe id that a key holds from byte at on.
func KeyID(key []byte, at int) StripeID {
	return StripeID(wire.NewReader(key[min(at, len(key)):]).Fixed())
}

// KeyOffset returns the offset in a key made by OffsetKey.
func KeyOffset(key []byte) (off int) {
	for _, b := range key[min(9, len(key)):] {
		off = (off<<8 | int(b)) & MaxStripeBytes
	}
	return off
}
