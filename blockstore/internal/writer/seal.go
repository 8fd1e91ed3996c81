package writer

import (
	"time"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/ledger"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/space"
	"crfs/coding"
	"crfs/internal/placement"
)

// maxChoices bounds how often one seal chooses a code, as the members may keep changing under it.
const maxChoices = 6

// A seal takes a stripe to the members, in rounds. A member that fails is not tried again, so they end.
type seal struct {
	began   time.Time
	sent    []format.MemberID // have been given a shard
	refused []format.MemberID // and did not take it
	choices int
}

// A round writes shards at once and syncs them later, with those of other stripes, as the flush costs a hard disk more
// than the shard. The data stays in memory until then, so a disk that forgets what it was sent loses nothing.
type round struct {
	open     *Open
	stripe   *format.Stripe // a copy
	outdated *format.Stripe // as it was under the last code, if that has shards to delete
	targets  []space.Target
	turns    []member.Turn   // for each target
	written  []*member.Shard // likewise
	cache    bool            // the fast members' cache gets the data too
	bulk     bool            // that is of large files
}

func (w *Writer) sealLane(s *core.State, l *lane) {
	o := l.open
	l.open = nil
	w.Seal(s, o)
}

// Seal starts writing a stripe unless nothing in it is live. It is read from memory until its record is in the index.
func (w *Writer) Seal(s *core.State, o *Open) {
	if o.Live == 0 {
		w.Discard(s, o)
		return
	}
	if !o.draft {
		w.sealing++
	}
	o.seal = &seal{began: time.Now()}
	w.pack(s, o, w.nextRound)
}

func (o *Open) margin() int { return o.Layout().Margin(placement.Anywhere) }

func (o *Open) whole() bool { return o.margin() == o.Code.Tolerance() }

// nextRound writes the shards that the stripe lacks, or ends its seal if it can get no more.
// Without a quorum nothing is written: the few members that are left would decide its code.
func (w *Writer) nextRound(s *core.State, o *Open) {
	r := &round{open: o}
	for shard, id := range o.Members {
		if id != 0 && !w.core.Members.Get(id).Writable() { // memory has the only copy that is sure
			s.Ledger.Discard(ledger.File{Stripe: o.ID, Member: id, Shard: shard, Stray: true})
			o.Members[shard] = 0
		}
	}
	if !o.whole() && s.Quorum.Lost() == nil {
		w.plan(s, r)
	}
	if len(r.targets) == 0 {
		w.endSeal(s, o)
		return
	}
	r.stripe = o.Clone()
	if o.fresh && !o.Fast && w.core.Cache.InUse() {
		o.fresh, r.cache, r.bulk = false, true, o.Length/o.count >= int(s.Journal.ShardBytes()/4)
	}
	for _, t := range r.targets {
		o.seal.sent = append(o.seal.sent, t.Conn.ID())
		r.turns = append(r.turns, w.queue.Join(t.Conn))
	}
	w.writing++
	data := o.data
	s.Outside(func() { w.writeShards(r, data) }, func(s *core.State) {
		s.Gate.Placed(r.stripe, r.targets)
		o.written = true
		w.writing--
		w.unsynced = append(w.unsynced, r)
		if len(w.unsynced) >= w.groupSize(s) || w.writing == 0 && w.waiting > 0 {
			w.syncGroup(s)
		}
	})
}

// groupSize returns how many stripes are synced together. The few others that may be on their way keep the disks busy afterwards.
func (w *Writer) groupSize(s *core.State) int {
	limit := w.sealLimit(s)
	return max(2, limit/2, limit-4)
}

// plan finds members for the shards that are lacking. If there are none, the stripe takes any code that would do better.
func (w *Writer) plan(s *core.State, r *round) {
	o := r.open
	if o.Laid {
		r.targets = w.planRow(s, o)
		return
	}
	if r.targets = w.planFast(s, o); r.targets != nil {
		return
	}
	if o.margin() > -o.Code.K {
		r.targets = s.Gate.Place(&o.Stripe, placement.Accepted, o.seal.refused)
	}
	if len(r.targets) > 0 || o.seal.choices == maxChoices {
		return
	}
	o.seal.choices++
	site := o.site(s)
	load := placement.Load{Urgency: o.urgency, Widest: site.Rule.Code.N, Refused: o.seal.refused, Narrow: !o.draft}
	load.ShardBytes = func(code coding.Spec) int64 { return format.ShapeFor(code, o.CodedLength()).FileBytes() }
	if site.Rule.Allows(o.Code) && len(o.Members) == 0 {
		load.Widest = o.Code.N // its size was chosen for that
	}
	choice := site.Choose(load)
	if choice.Margin <= max(-1, o.margin()) || o.draft && choice.Urgency == placement.Stuck {
		return
	}
	if choice.Code != o.Code || len(o.Members) == 0 {
		r.outdated = o.Clone()
		o.Code, o.Members = choice.Code, make([]format.MemberID, choice.Code.N)
		if len(r.outdated.Members) > 0 {
			w.resalt(o)
		}
	}
	r.targets = s.Gate.Place(&o.Stripe, choice.Urgency, o.seal.refused)
}

// resalt keeps pages of a stripe's last code from passing for those of the next. If it is encrypted, the tags see to that.
func (w *Writer) resalt(o *Open) {
	if !o.Encrypted {
		o.Salt = w.core.Members.Run.Random16()
	}
}

// awaitSeal lets go of the lock until a seal may have ended. A group that is not full is synced only for whoever waits here.
func (w *Writer) awaitSeal(s *core.State) {
	if w.writing == 0 && len(w.unsynced) > 0 {
		w.syncGroup(s)
		if w.core.Members.Run.Serial() {
			return
		}
	}
	w.waiting++
	s.Wait()
	w.waiting--
}

func (w *Writer) writeShards(r *round, data []byte) {
	w.deleteOutdated(r.outdated)
	shards, done, err := w.encode(r.stripe, data)
	defer done()
	r.written = make([]*member.Shard, len(r.targets))
	jobs := len(r.targets)
	if r.cache && err == nil {
		jobs++
	}
	w.core.Members.Run.Parallel(jobs, func(i int) {
		if i == len(r.targets) {
			w.cache(r.stripe, shards, r.bulk)
			return
		}
		r.turns[i].Take(func() {
			if t := r.targets[i]; err == nil {
				r.written[i] = t.Conn.WriteShard(r.stripe, t.Shard, shards[t.Shard], t.Keep, false)
			} else {
				r.written[i] = &member.Shard{Err: err}
			}
		})
	})
}

// deleteOutdated deletes shards that no record has ever named, of data that is still in memory.
func (w *Writer) deleteOutdated(st *format.Stripe) {
	for shard := 0; st != nil && shard < len(st.Members); shard++ {
		if c := w.core.Members.Get(st.Members[shard]); c.Live() {
			_ = c.Remove(format.ShardName(st.ID, shard)) // one that stays is a stray
		}
	}
}

func (w *Writer) syncGroup(s *core.State) {
	group := w.unsynced
	w.unsynced = nil
	var shards []*member.Shard
	for _, r := range group {
		shards = append(shards, r.written...)
	}
	s.Outside(func() { member.SyncShards(w.core.Members.Run, shards) }, func(s *core.State) {
		for _, r := range group {
			for i, t := range r.targets {
				if r.written[i].Err == nil {
					r.open.Members[t.Shard] = t.Conn.ID()
				} else {
					r.open.seal.refused = append(r.open.seal.refused, t.Conn.ID())
				}
			}
			w.nextRound(s, r.open)
		}
	})
}

// endSeal records a stripe that can be read, and repair writes any shards that it lacks. One that
// might do better once there is a quorum again stays in memory, and the next commit tries it anew.
func (w *Writer) endSeal(s *core.State, o *Open) {
	defer s.Wake()
	o.seal = nil
	if o.draft {
		w.dropData(o)
		return
	}
	w.sealing--
	if o.margin() < 0 || !o.whole() && s.Quorum.Lost() != nil {
		w.stuck, o.written = append(w.stuck, o), false
		return
	}
	if o.margin() >= o.promised || o.whole() { // else the tail stays until the stripe is whole
		s.Ledger.DropTail(o.ID)
	}
	st := record(s, o)
	if st.Live == 0 {
		s.Ledger.Drop(st)
	} else if exposed(s, st) {
		w.exposed = append(w.exposed, st.ID)
	}
	w.forget(s, o)
	w.reportHoles(o)
}

func (w *Writer) reportHoles(o *Open) {
	if o.LacksShard() {
		w.core.Members.Notify()
	}
}
