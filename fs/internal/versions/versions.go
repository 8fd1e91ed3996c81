// Package versions keeps what snapshots have and the live tree has lost.
//
// Taking a snapshot copies nothing. When the live tree later changes a key or
// drops an extent that a snapshot has, the old one becomes a version: an entry
// with the first and the last generation that have it. It is filed under the
// last, so deleting a snapshot visits only what was filed under it, and either
// hands that to the snapshot before or drops it. Each byte of a stripe belongs
// to one extent, live or held, or to shared data, so nothing here is counted by reference.
package versions

import (
	"cmp"
	"errors"
	"slices"
	"sort"
	"time"

	"crfs/blockstore"
	"crfs/fs/internal/layout"
	"crfs/fs/internal/shares"
	"crfs/internal/wire"
)

// A Generation numbers a snapshot. 0 is none.
type Generation = layout.Generation

// A Snapshot is the record of one.
type Snapshot struct {
	Generation Generation
	LastInode  uint64 // later inodes are not in it
	Name       string
	Time       time.Time
	Slot       time.Time // zero unless a schedule took it

	deleted bool // its versions are still to be swept
}

// A mark is what stays in memory of a snapshot.
type mark struct {
	generation Generation
	lastInode  uint64
	name       string
}

// A Keeper keeps the snapshots of one index, and their versions. Only a transaction may use it, and passes itself to each call.
type Keeper struct {
	shares  *shares.Table
	head    head
	marks   []mark       // oldest first
	deleted []Generation // likewise
	named   map[string]Generation
	// round is the deleted snapshots that Sweep has yet to finish of those that it began with. One that is
	// deleted meanwhile waits for the next round, as it may have been handed versions behind the cursor.
	round  []Generation
	cursor cursor

	trail trail

	ties      []Tie // oldest first
	receiving bool  // head.returning is only for those who come after a crash
}

type head struct {
	last      Generation // given out
	returning Generation // the live tree is being rolled back to it
	bytes     int64      // in all versions
	changed   time.Time  // when a snapshot was last taken or deleted
}

// Load reads the list of snapshots from an index.
func Load(tx *blockstore.Tx, shared *shares.Table) (*Keeper, error) {
	k := &Keeper{shares: shared}
	if value, ok := tx.Get(layout.Key(layout.Head)); ok {
		r := wire.NewReader(value)
		k.head = head{Generation(r.Uint()), Generation(r.Uint()), r.Int(), takeTime(r)}
		if err := r.Done(); err != nil {
			return nil, layout.Malformed(layout.Key(layout.Head), err)
		}
	}
	if err := k.loadTies(tx); err != nil {
		return nil, err
	}
	return k, eachRecord(tx, 0, func(s Snapshot) bool {
		if s.deleted {
			k.deleted = append(k.deleted, s.Generation)
		} else {
			k.note(&s)
		}
		return true
	})
}

func (k *Keeper) note(s *Snapshot) {
	if k.named == nil {
		k.named = map[string]Generation{}
	}
	k.marks = append(k.marks, mark{s.Generation, s.LastInode, s.Name})
	k.named[s.Name] = s.Generation
}

func (k *Keeper) saveHead(tx *blockstore.Tx) {
	w := make(wire.Writer, 0, 32)
	w.Uint(uint64(k.head.last))
	w.Uint(uint64(k.head.returning))
	w.Int(k.head.bytes)
	appendTime(&w, k.head.changed)
	tx.Put(layout.Key(layout.Head), w)
}

func appendTime(w *wire.Writer, t time.Time) {
	w.Bool(!t.IsZero())
	if !t.IsZero() {
		w.Int(t.Unix())
		w.Len(t.Nanosecond())
	}
}

func takeTime(r *wire.Reader) time.Time {
	if !r.Bool() {
		return time.Time{}
	}
	return time.Unix(r.Int(), int64(r.Len(1e9-1)))
}

func recordKey(g Generation) []byte { return layout.Key(layout.Snapshot, uint64(g)) }

func (s *Snapshot) encode() []byte {
	var w wire.Writer
	w.Bool(s.deleted)
	w.Uint(s.LastInode)
	appendTime(&w, s.Time)
	appendTime(&w, s.Slot)
	return append(w, s.Name...)
}

func parseRecord(key, value []byte) (Snapshot, error) {
	r := wire.NewReader(value)
	g, err := layout.ParseNumber(key[1:])
	s := Snapshot{Generation: Generation(g), deleted: r.Bool(), LastInode: r.Uint(), Time: takeTime(r), Slot: takeTime(r), Name: string(r.Rest())}
	return s, layout.Malformed(key, errors.Join(err, r.Done()))
}

func eachRecord(tx *blockstore.Tx, from Generation, visit func(Snapshot) bool) (err error) {
	tx.Ascend(layout.Key(layout.Snapshot), recordKey(from), func(key, value []byte) bool {
		var s Snapshot
		s, err = parseRecord(key, value)
		return err == nil && visit(s)
	})
	return err
}

// Each visits the snapshots from a generation on, oldest first, until visit returns false.
func Each(tx *blockstore.Tx, from Generation, visit func(Snapshot) bool) error {
	return eachRecord(tx, from, func(s Snapshot) bool { return s.deleted || visit(s) })
}

// Named returns the snapshot of that name, or 0.
func (k *Keeper) Named(name string) Generation { return k.named[name] }

// Count returns how many snapshots there are.
func (k *Keeper) Count() int { return len(k.marks) }

// Last returns the highest generation given out, and when a snapshot was last taken or deleted.
func (k *Keeper) Last() (Generation, time.Time) { return k.head.last, k.head.changed }

// Newest returns the generation of the newest snapshot.
func (k *Keeper) Newest() Generation { return k.newest().generation }

func (k *Keeper) newest() mark {
	if len(k.marks) == 0 {
		return mark{}
	}
	return k.marks[len(k.marks)-1]
}

// find returns how many snapshots are older than g, and whether g is one.
func (k *Keeper) find(g Generation) (int, bool) {
	return slices.BinarySearchFunc(k.marks, g, func(m mark, g Generation) int { return cmp.Compare(m.generation, g) })
}

// upTo returns the newest snapshot that is not after g.
func (k *Keeper) upTo(g Generation) Generation {
	i, _ := k.find(g + 1)
	if i == 0 {
		return 0
	}
	return k.marks[i-1].generation
}

// Has reports whether g is a snapshot, and was taken after the inode was made.
func (k *Keeper) Has(g Generation, inode uint64) bool {
	i, ok := k.find(g)
	return ok && inode <= k.marks[i].lastInode
}

// Birth returns the first generation that can have what is written now.
func (k *Keeper) Birth() Generation { return after(max(k.Newest(), k.tieUpTo(k.head.last))) }

// Earliest lowers a birth to just after the newest snapshot or tie before it. The same snapshots
// have the version either way, so this makes births comparable once snapshots were deleted.
func (k *Keeper) Earliest(birth Generation) Generation {
	if birth == 0 {
		return 0
	}
	return after(max(k.upTo(birth-1), k.tieUpTo(birth-1)))
}

// after returns the birth of what was written just after the snapshot g.
func after(g Generation) Generation {
	if g == 0 {
		return 0
	}
	return g + 1
}

func (k *Keeper) birthOfInode(inode uint64) Generation {
	i := sort.Search(len(k.marks), func(i int) bool { return k.marks[i].lastInode >= inode })
	if i == 0 {
		return 0
	}
	return after(k.marks[i-1].generation)
}

// Take makes the live tree as it is a snapshot, and gives s its generation.
func (k *Keeper) Take(tx *blockstore.Tx, s *Snapshot) {
	k.head.last, k.head.changed = k.head.last+1, s.Time
	s.Generation = k.head.last
	k.note(s)
	tx.Put(recordKey(s.Generation), s.encode())
	k.saveHead(tx)
}

// Delete ends a snapshot at once, and leaves what it holds to Sweep.
func (k *Keeper) Delete(tx *blockstore.Tx, g Generation, now time.Time) {
	i, ok := k.find(g)
	if !ok {
		return
	}
	delete(k.named, k.marks[i].name)
	k.marks = slices.Delete(k.marks, i, i+1)
	i, _ = slices.BinarySearch(k.deleted, g)
	k.deleted, k.head.changed = slices.Insert(k.deleted, i, g), now
	tx.Put(recordKey(g), (&Snapshot{deleted: true}).encode())
	k.saveHead(tx)
}
