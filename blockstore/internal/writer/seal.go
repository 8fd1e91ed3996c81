package writer

import (
	"slices"
	"time"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/space"
)

// A sealing is a stripe on its way to the members. Its shards are written at once and synced
// later, with those of other stripes, as the flush costs a hard disk more than the shard. The
// data stays in memory until then, so a disk that forgets what it was sent loses nothing.
type sealing struct {
	open    *Open
	stripe  *format.Stripe // a copy, which gets the members
	targets []space.Target
	turns   []member.Turn   // for each target
	written []*member.Shard // likewise
}

func (w *Writer) sealLane(l *lane) {
	o := l.open
	l.open = nil
	w.seal(o)
}

// seal starts writing a stripe unless nothing in it is live. It is read from memory until its record is in the index.
func (w *Writer) seal(o *Open) {
	if o.Live == 0 {
		w.parts.Ledger.DiscardShards(o.ID, &o.Stripe, nil)
		if o.saved != nil {
			w.parts.Ledger.Drop(o.saved)
		}
		w.forget(o)
		return
	}
	w.sealing, o.sealedAt, o.tried = w.sealing+1, time.Now(), map[*member.Conn]bool{}
	w.pack(o, func() {
		if len(format.GroupOf(&o.Stripe).Sound) == 0 {
			o.Code = w.parts.Gate.FinalCode(o.need, &o.Stripe)
			o.Members = make([]format.MemberID, o.Code.N)
		}
		w.startRound(&sealing{open: o, stripe: o.Clone()})
	})
}

// startRound finds members for the shards that have none, and writes those; or ends the seal if there are none.
// A member is tried only once, so the rounds end.
func (w *Writer) startRound(s *sealing) {
	s.targets = w.parts.Gate.Place(s.stripe, space.Accepted, s.open.tried)
	if len(s.targets) == 0 && len(format.GroupOf(s.stripe).Sound) < s.stripe.Code.K {
		s.targets = w.parts.Gate.Place(s.stripe, space.Stuck, s.open.tried)
	}
	if len(s.targets) == 0 {
		w.endSeal(s)
		return
	}
	w.writing, s.turns = w.writing+1, nil
	for _, t := range s.targets {
		s.turns = append(s.turns, w.queue.Join(t.Conn))
	}
	w.unlocked(func() { w.writeShards(s) }, func() {
		w.parts.Gate.Placed(s.stripe, s.targets)
		s.open.written = true
		w.writing, w.unsynced = w.writing-1, append(w.unsynced, s)
		if len(w.unsynced) >= max(2, w.sealLimit()/2) || w.writing == 0 && w.waiting > 0 {
			w.syncGroup()
		}
	})
}

// unlocked runs work without the lock, in the background unless the run is serial, and then after with it.
func (w *Writer) unlocked(work, after func()) {
	lock := w.parts.Lock
	if w.parts.Members.Run.Serial() {
		lock.L.Unlock()
		work()
		lock.L.Lock()
		after()
		return
	}
	go func() {
		work()
		lock.L.Lock()
		defer lock.L.Unlock()
		after()
	}()
}

// awaitSeal lets go of the lock until a seal may have ended. A group that is not full is synced only for whoever waits here.
func (w *Writer) awaitSeal() {
	if w.writing == 0 && len(w.unsynced) > 0 {
		if w.syncGroup(); w.parts.Members.Run.Serial() {
			return
		}
	}
	w.waiting++
	w.parts.Lock.Wait()
	w.waiting--
}

func (w *Writer) writeShards(s *sealing) {
	shards, done, err := w.encode(s.stripe, s.open.data)
	s.written = make([]*member.Shard, len(s.targets))
	w.parts.Members.Run.Parallel(len(s.targets), func(i int) {
		s.turns[i].Take(func() {
			if t := s.targets[i]; err == nil {
				s.written[i] = t.Conn.WriteShard(s.stripe, t.Shard, shards[t.Shard], t.Keep, false)
			} else {
				s.written[i] = &member.Shard{Err: err}
			}
		})
	})
	done()
}

func (w *Writer) syncGroup() {
	group := w.unsynced
	w.unsynced = nil
	var shards []*member.Shard
	for _, s := range group {
		shards = append(shards, s.written...)
	}
	w.unlocked(func() { member.SyncShards(w.parts.Members.Run, shards) }, func() {
		for _, s := range group {
			for i, t := range s.targets {
				if s.written[i].Err == nil {
					s.stripe.Members[t.Shard] = t.Conn.ID()
				}
			}
			w.startRound(s)
		}
	})
}

// endSeal records a stripe that has at least k shards. Repair writes any that it lacks.
func (w *Writer) endSeal(s *sealing) {
	o := s.open
	defer w.parts.Lock.Broadcast()
	w.sealing, o.sealedAt, o.tried, o.Members = w.sealing-1, time.Time{}, nil, s.stripe.Members
	if len(format.GroupOf(s.stripe).Sound) < o.Code.K {
		w.stuck, o.written = append(w.stuck, o), false
		return
	}
	w.parts.Ledger.DropTail(o.ID)
	if record := w.record(o); record.Live == 0 {
		w.parts.Ledger.Drop(record)
	}
	if w.forget(o); slices.Contains(o.Members, 0) {
		w.parts.Members.Notify()
	}
}
