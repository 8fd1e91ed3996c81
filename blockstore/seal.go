package blockstore

import (
	"errors"
	"slices"

	"crfs/coding"
	"crfs/internal/disk"
)

var errUnplaced = errors.New("too few disks took a stripe")

// sealLane closes a lane's stripe, and writes it unless nothing in it is live.
func (s *Store) sealLane(l *lane) {
	o := l.open
	l.open = nil
	if o.Live > 0 {
		s.startSeal(o)
		return
	}
	if o.saved != nil {
		s.dropStripe(o.saved)
	}
	s.lanes.forget(o)
}

// startSeal writes a stripe in the background; a serial store lets go of the lock meanwhile.
// The stripe is read from memory until its record is in the index.
func (s *Store) startSeal(o *openStripe) {
	s.lanes.sealing++
	st := o.clone()
	seal := func() {
		err := s.writeStripe(st, o.data, o.full)
		s.mu.Lock()
		defer s.mu.Unlock()
		s.endSeal(o, st.Members, err)
	}
	if s.opts.Serial == nil {
		go seal()
		return
	}
	s.mu.Unlock()
	defer s.mu.Lock()
	seal()
}

func (s *Store) endSeal(o *openStripe, members []MemberID, err error) {
	ls := &s.lanes
	defer s.wake.Broadcast()
	ls.sealing--
	if o.Members = members; err != nil {
		ls.stuck = append(ls.stuck, o)
		return
	}
	record := o.clone()
	s.deletePrefix(stripeKey(tailPrefix, o.ID))
	s.saveClaims(o)
	s.setStripe(o.ID, o.saved, record)
	if record.Live == 0 {
		s.dropStripe(record)
	}
	ls.forget(o)
	if slices.Contains(members, 0) {
		s.notify()
	}
}

// writeStripe encodes data and makes as many shards durable as there are
// members for, noting each in st.Members. It fails if fewer than k are.
func (s *Store) writeStripe(st *Stripe, data []byte, full shape) error {
	code, err := coding.New(st.Code)
	if err != nil {
		return err
	}
	parity := s.lanes.slabs.get((st.Code.N*st.Code.Alpha() - st.Code.Sources()) * full.subBytes())
	defer s.lanes.slabs.put(parity)
	shards := encodeStripe(code, st, data, parity)
	for shard, subs := range shards {
		key := newPageKey(s.pool, st.ID, shard)
		for i, sub := range subs {
			key.sign(sub, st.shape().filePage(i, 0))
		}
	}
	if st.tail() {
		st.Members = make([]MemberID, st.Code.N)
	}
	// A member that fails stops being a candidate, so this ends.
	for tried := map[*link]bool{}; ; {
		targets := s.place(st, tried)
		if len(targets) == 0 {
			break
		}
		s.opts.parallel(len(targets), func(i int) {
			if t := targets[i]; t.link.writeShard(st, t.shard, shards[t.shard], false) == nil {
				st.Members[t.shard] = t.link.label.member
			}
		})
		s.mu.Lock()
		s.placed(st, targets)
		s.mu.Unlock()
	}
	if len(groupOf(st).Sound) < st.Code.K {
		return errUnplaced
	}
	return nil
}

// encodeStripe pads the data and returns each shard's sub-chunks, which lie in data and parity.
func encodeStripe(code *coding.Code, st *Stripe, data, parity []byte) (shards [][][]byte) {
	g := st.shape()
	for off := st.Length; off < g.capacity(); {
		padding := payloadAt(data, off)
		clear(padding)
		off += len(padding)
	}
	for range st.Code.N {
		shards = append(shards, make([][]byte, st.Code.Alpha()))
	}
	lay := func(subs []coding.Sub, slab []byte) (bufs [][]byte) {
		for i, sub := range subs {
			shards[sub.Shard][sub.Index] = slab[i*g.subBytes():][:g.subBytes()]
			bufs = append(bufs, shards[sub.Shard][sub.Index])
		}
		return bufs
	}
	plan := code.Encode()
	plan.Run(lay(plan.Inputs(), data), lay(plan.Outputs(), parity))
	return shards
}

// shardBytes returns the size of a full shard, which also scales the journal and the reserve.
func (s *Store) shardBytes() int { return s.shardPages * disk.PageSize }
