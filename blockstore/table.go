package blockstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"crfs/coding"
	"crfs/internal/wire"
)

// A table sums up the stripe records, which are too many to hold or to scan for a status.
type table struct {
	usage  usage
	saved  usage             // as the index has it
	groups map[string]*Group // by key
	held   map[MemberID]int64
}

// grades is how finely stripes are sorted by the share of them that is wasted.
const grades = 32

type usage struct {
	live  int64         // file data in use
	waste [grades]int64 // by grade; grade 0 is not worth reclaiming and not counted
}

// A Group counts the stripes that have one code and lie on the same members.
type Group struct {
	Code       coding.Spec
	Sound      []MemberID // hold a shard that is not known to be damaged
	Damaged    []MemberID
	Stripes    int64
	ShardBytes int64 // on each of those members
}

func newTable() table { return table{groups: map[string]*Group{}, held: map[MemberID]int64{}} }

func groupOf(st *Stripe) *Group {
	g := &Group{Code: st.Code, Stripes: 1, ShardBytes: st.ShardBytes()}
	for shard, id := range st.Members {
		if id != 0 && st.Damaged.Has(shard) {
			g.Damaged = append(g.Damaged, id)
		} else if id != 0 {
			g.Sound = append(g.Sound, id)
		}
	}
	slices.Sort(g.Sound)
	slices.Sort(g.Damaged)
	return g
}

func (g *Group) key() []byte {
	w := wire.Writer{groupPrefix}
	appendCode(&w, g.Code)
	appendMemberIDs(&w, g.Sound)
	appendMemberIDs(&w, g.Damaged)
	return w
}

func parseGroup(key, value []byte) (*Group, error) {
	k, v := wire.NewReader(key), wire.NewReader(value)
	k.Raw(1)
	g := &Group{takeCode(k), takeMemberIDs(k), takeMemberIDs(k), v.Int(), v.Int()}
	return g, errors.Join(k.Done(), v.Done())
}

// count adds (sign 1) or subtracts (sign -1) the stripes of part, and returns their group.
func (t *table) count(part *Group, sign int64) *Group {
	key := string(part.key())
	g := t.groups[key]
	if g == nil {
		g = &Group{Code: part.Code, Sound: part.Sound, Damaged: part.Damaged}
		t.groups[key] = g
	}
	g.Stripes += sign * part.Stripes
	g.ShardBytes += sign * part.ShardBytes
	for _, id := range slices.Concat(g.Sound, g.Damaged) {
		t.held[id] += sign * part.ShardBytes
	}
	if g.Stripes == 0 {
		delete(t.groups, key)
	}
	return g
}

// waste returns the room in a sealed stripe that holds nothing live, and its grade.
func (st *Stripe) waste() (bytes int64, grade int) {
	if st == nil || st.tail() || st.Checkpoint {
		return 0, 0
	}
	capacity := int64(st.shape().capacity())
	bytes = capacity - int64(st.Live)
	return bytes, int(min(bytes*grades/capacity, grades-1))
}

func (u *usage) count(st *Stripe, sign int64) {
	if st == nil || st.Checkpoint {
		return
	}
	u.live += sign * int64(st.Live)
	if waste, grade := st.waste(); grade > 0 {
		u.waste[grade] += sign * waste
	}
}

// wasted returns the waste in stripes of at least the given grade.
func (u *usage) wasted(grade int) (sum int64) {
	for _, waste := range u.waste[grade:] {
		sum += waste
	}
	return sum
}

func (u *usage) encode() []byte {
	var w wire.Writer
	w.Int(u.live)
	for _, waste := range u.waste {
		w.Int(waste)
	}
	return w
}

func parseUsage(value []byte) (u usage, err error) {
	r := wire.NewReader(value)
	u.live = r.Int()
	for i := range u.waste {
		u.waste[i] = r.Int()
	}
	return u, r.Done()
}

func (s *Store) loadTable() (err error) {
	s.table = newTable()
	if value, ok := s.index.Get([]byte{usagePrefix}); ok {
		s.table.usage, err = parseUsage(value)
		s.table.saved = s.table.usage
	}
	s.index.Ascend([]byte{groupPrefix}, nil, func(key, value []byte) bool {
		g, bad := parseGroup(key, value)
		if err = errors.Join(err, bad); err == nil {
			s.table.count(g, 1)
		}
		return err == nil
	})
	return errors.Join(err, s.index.Err())
}

func (s *Store) saveUsage() {
	if s.table.usage != s.table.saved {
		s.table.saved = s.table.usage
		s.index.Put([]byte{usagePrefix}, s.table.usage.encode())
	}
}

var errNoStripe = errors.New("no such stripe")

func (s *Store) stripe(id StripeID) (*Stripe, error) {
	value, ok := s.index.Get(stripeKey(stripePrefix, id))
	if !ok {
		return nil, errors.Join(s.index.Err(), fmt.Errorf("%w: %x", errNoStripe, id))
	}
	return parseStripe(id, value)
}

func wasteKey(grade int, id StripeID) []byte {
	return binary.BigEndian.AppendUint64([]byte{wastePrefix, byte(grade)}, uint64(id))
}

// setStripe replaces the record old with next, either of which may be nil, and keeps the sums true.
func (s *Store) setStripe(id StripeID, old, next *Stripe) {
	if next == nil {
		s.index.Delete(stripeKey(stripePrefix, id))
	} else {
		w := make(wire.Writer, 0, 64)
		next.appendTo(&w)
		s.index.Put(stripeKey(stripePrefix, id), w)
	}
	s.table.usage.count(old, -1)
	s.table.usage.count(next, 1)
	_, was := old.waste()
	if _, now := next.waste(); now != was {
		s.index.Delete(wasteKey(was, id))
		if now > 0 {
			s.index.Put(wasteKey(now, id), nil)
		}
	}
	if old == nil || next == nil || old.Damaged != next.Damaged || !slices.Equal(old.Members, next.Members) {
		s.regroup(old, -1)
		s.regroup(next, 1)
		s.discardShards(id, old, next)
		if old != nil && next != nil && next.Checkpoint {
			s.journal.moveCheckpointStripe(next)
		}
	}
}

func (s *Store) regroup(st *Stripe, sign int64) {
	if st == nil || st.tail() {
		return
	}
	g := s.table.count(groupOf(st), sign)
	if g.Stripes == 0 {
		s.index.Delete(g.key())
		return
	}
	var w wire.Writer
	w.Int(g.Stripes)
	w.Int(g.ShardBytes)
	s.index.Put(g.key(), w)
}

// dropStripe forgets a stripe. Its shards go once that is durable.
func (s *Store) dropStripe(st *Stripe) {
	s.setStripe(st.ID, st, nil)
	s.deletePrefix(stripeKey(claimPrefix, st.ID))
	s.deletePrefix(stripeKey(tailPrefix, st.ID))
}

func (s *Store) deletePrefix(prefix []byte) {
	var keys [][]byte
	s.index.Ascend(prefix, nil, func(key, _ []byte) bool {
		keys = append(keys, bytes.Clone(key))
		return true
	})
	for _, key := range keys {
		s.index.Delete(key)
	}
}

// keyID returns the stripe id that a key holds from byte at on.
func keyID(key []byte, at int) StripeID {
	return StripeID(wire.NewReader(key[min(at, len(key)):]).Fixed())
}

// eachStripe visits the records from id from on, until visit returns false.
func (s *Store) eachStripe(from StripeID, visit func(*Stripe) bool) (err error) {
	s.index.Ascend([]byte{stripePrefix}, stripeKey(stripePrefix, from), func(key, value []byte) bool {
		var st *Stripe
		st, err = parseStripe(keyID(key, 1), value)
		return err == nil && visit(st)
	})
	return errors.Join(err, s.index.Err())
}

// Stripes returns up to limit records with ids above after, in order, tails too.
func (s *Store) Stripes(after StripeID, limit int) (list []*Stripe, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	err = s.eachStripe(after+1, func(st *Stripe) bool {
		list = append(list, st)
		return len(list) < limit
	})
	return list, err
}
