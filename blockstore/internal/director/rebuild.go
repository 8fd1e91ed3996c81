package director

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/party"
	"crfs/blockstore/internal/peer"
	"crfs/blockstore/internal/reader"
	"crfs/blockstore/internal/space"
	"crfs/coding"
	"crfs/internal/disk"
)

// maxTries bounds the casts for one stripe. Each after the first is without a host or a shard that failed.
const maxTries = 4

// Shares are parts of the bytes that passed between hosts.
type Shares struct {
	Downloaded int64 // messages from helpers: the first phase
	Exchanged  int64 // messages between newcomers: the second
	Mounting   int64 // all that the mounting host sent or received
}

// An Outcome says what became of a stripe. Its costs include the tries that failed.
type Outcome struct {
	reader.Cost
	Shares
	// Written has a shard for each target, checked and not yet durable. It is nil if the work is left to the mender.
	Written []*member.Shard
	// Contradicted says that the surviving shards themselves disagree, so that nothing may be rebuilt before they are judged.
	Contradicted bool
}

var (
	errContradicted = errors.New("the surviving shards contradict each other")
	errMiscomputed  = errors.New("a host computed wrongly")
)

// Rebuild has shards of a borrowed stripe written anew. Rest must follow it.
func (d *Director) Rebuild(st *format.Stripe, targets []space.Target, method coding.Method) (out Outcome) {
	if !d.reaches(st) && !slices.ContainsFunc(targets, func(t space.Target) bool { return d.caller(t.Conn) != nil }) {
		return out
	}
	d.running.RLock()
	defer d.running.RUnlock()
	q := &request{stripe: st, targets: targets, method: method}
	for range maxTries {
		c := d.choose(q)
		if c == nil || c.memory(st) > party.MaxJobBytes {
			break
		}
		r := d.newRun(st, c, &out)
		err := r.perform()
		out.Contradicted = errors.Is(err, errContradicted)
		if err == nil || out.Contradicted {
			break
		}
		d.members.Log.Debug("a repair on the hosts failed", "stripe", fmt.Sprintf("%x", st.ID), "error", err)
		if !r.learn(q) && !errors.Is(err, errMiscomputed) {
			break
		}
	}
	return out
}

// memory returns the most that one host holds, and never so little that more than party.MaxJobs would fit.
func (c *cast) memory(st *format.Stripe) int64 {
	most, held := int64(party.MaxJobBytes/party.MaxJobs), map[string]int64{}
	for _, r := range c.roles {
		if r != nil {
			held[r.host()] += int64(c.script.Slots[r.number]) * int64(st.Shape().SubBytes())
			most = max(most, held[r.host()])
		}
	}
	return most
}

// A run is one try at a stripe.
type run struct {
	*Director
	*cast
	stripe  *format.Stripe
	job     party.JobID
	playing []*role
	through atomic.Int64 // bytes on the mounting host's link

	mu  sync.Mutex // guards out, and the roles' errors
	out *Outcome
}

func (d *Director) newRun(st *format.Stripe, c *cast, out *Outcome) *run {
	r := &run{Director: d, cast: c, stripe: st, job: party.JobID(d.members.Run.Random()), out: out}
	for _, p := range c.roles {
		if p == nil {
			continue
		}
		p.client = party.Client{Caller: p.far, Bytes: &r.through}
		if p.far == nil {
			p.client = party.Client{Caller: d.here.NewHost(p.conn.Disk())}
		}
		p.order = &party.Order{Job: r.job, File: party.FileOf(p.conn, st, p.shard), Newcomer: p.target != nil, Plan: c.plan, Peers: map[int]peer.Contact{}}
		r.playing = append(r.playing, p)
	}
	return r
}

func (r *run) perform() error {
	memory := r.cast.memory(r.stripe)
	if err := r.Director.memory.Acquire(context.Background(), memory); err != nil {
		return err
	}
	defer r.Director.memory.Release(memory)
	defer r.end()
	r.introduce()
	if err := r.each(r.begin); err != nil {
		return err
	}
	for phase := range r.script.Phases {
		if err := r.each(func(p *role) error { return r.deliver(phase, p) }); err != nil {
			return err
		}
	}
	if err := r.check(); err != nil {
		return err
	}
	r.store()
	return nil
}

// each has all parties act at once, and returns a failure of any.
func (r *run) each(act func(*role) error) error {
	failures := make([]error, len(r.playing))
	r.members.Run.Parallel(len(r.playing), func(i int) { failures[i] = act(r.playing[i]) })
	return cmp.Or(failures...)
}

// failed notes an error as that of a party's host, and returns it. It may be nil.
func (r *run) failed(p *role, err error) error {
	if err == nil {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	p.err = cmp.Or(p.err, err)
	return fmt.Errorf("%s: %w", p.conn.Path, err)
}

func (r *run) count(add func(*Outcome)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	add(r.out)
}

// introduce has the parties that talk directly open ports, and tells each of those that it talks to.
func (r *run) introduce() {
	messages := slices.DeleteFunc(slices.Concat(r.script.Phases...), func(m coding.Message) bool { return !r.direct(r.roles[m.From], r.roles[m.To]) })
	contacts := make([]*peer.Contact, len(r.roles))
	r.members.Run.Parallel(len(r.playing), func(i int) {
		p := r.playing[i]
		if !slices.ContainsFunc(messages, func(m coding.Message) bool { return m.From == p.number || m.To == p.number }) {
			return
		}
		if contact, err := r.contact(p.conn, p.client); err == nil { // without a port its messages are relayed
			contacts[p.number] = &contact
		}
	})
	for _, m := range messages {
		if from, to := contacts[m.From], contacts[m.To]; from != nil && to != nil {
			r.roles[m.From].order.Peers[m.To], r.roles[m.To].order.Peers[m.From] = *to, *from
		}
	}
}

func (r *run) begin(p *role) error {
	err := p.client.Begin(p.order)
	if err == nil && p.target == nil {
		r.count(func(out *Outcome) { out.Read += r.stripe.ShardBytes() })
		r.moved(p, &r.members.Traffic.Read)
	}
	return r.failed(p, err)
}

// moved counts a whole shard that was read or written, where its Disk does not.
func (r *run) moved(p *role, traffic *atomic.Int64) {
	if p.far != nil {
		traffic.Add(r.stripe.ShardBytes())
	} else if p.fetched() {
		r.through.Add(r.stripe.ShardBytes())
	}
}

// deliver gets a party its messages of one phase, and has it run its next step. What it fails to fetch is relayed.
func (r *run) deliver(phase int, to *role) error {
	messages := slices.DeleteFunc(slices.Clone(r.script.Phases[phase]), func(m coding.Message) bool { return m.To != to.number })
	if len(messages) == 0 {
		return nil
	}
	var lacking, relayed party.Parties
	for _, m := range messages {
		if _, direct := to.order.Peers[m.From]; !direct || !r.direct(r.roles[m.From], to) {
			lacking = lacking.With(m.From)
		}
	}
	for range 2 {
		err := r.relayAll(phase, messages, lacking&^relayed)
		if err != nil {
			return err
		}
		relayed |= lacking
		lacking, err = to.client.Advance(r.job, phase)
		if err != nil {
			return r.failed(to, err)
		}
		if lacking == 0 {
			r.delivered(messages, relayed)
			return nil
		}
	}
	return r.failed(to, errors.New("it lacks messages that it was given"))
}

func (r *run) relayAll(phase int, messages []coding.Message, senders party.Parties) error {
	failures := make([]error, len(messages))
	r.members.Run.Parallel(len(messages), func(i int) {
		if senders.Has(messages[i].From) {
			failures[i] = r.relay(phase, messages[i])
		}
	})
	return cmp.Or(failures...)
}

func (r *run) size(m coding.Message) int { return len(m.Sent) * r.stripe.Shape().SubBytes() }

func (r *run) relay(phase int, m coding.Message) error {
	from, to := r.roles[m.From], r.roles[m.To]
	for offset := 0; offset < r.size(m); offset += party.Piece {
		piece, err := from.client.Take(party.Post{Job: r.job, Phase: phase, Party: m.To}, offset, min(party.Piece, r.size(m)-offset))
		if err != nil {
			return r.failed(from, err)
		}
		if err := to.client.Give(party.Post{Job: r.job, Phase: phase, Party: m.From}, offset, piece); err != nil {
			return r.failed(to, err)
		}
	}
	// Only now is it known that both hosts are there, and the way between them is not.
	if r.direct(from, to) {
		r.noteCut(route{from.host(), to.host()})
	}
	return nil
}

func (r *run) delivered(messages []coding.Message, relayed party.Parties) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, m := range messages {
		from, to, size := r.roles[m.From], r.roles[m.To], int64(r.size(m))
		if to.target != nil {
			r.out.Traffic += size
		}
		if from.host() == to.host() {
			continue
		}
		if from.target == nil {
			r.out.Downloaded += size
		} else {
			r.out.Exchanged += size
		}
		if !relayed.Has(m.From) {
			r.out.Network += size
		}
	}
}

// store comes after the check. A file that a crash leaves under a shard's name may be taken back on the strength of its checksums alone.
func (r *run) store() {
	newcomers := slices.DeleteFunc(slices.Clone(r.playing), func(p *role) bool { return p.target == nil })
	r.out.Cooperative, r.out.Written = r.script.Cooperative, make([]*member.Shard, len(newcomers))
	r.members.Run.Parallel(len(newcomers), func(i int) {
		p := newcomers[i]
		replace := p.conn.MayHold(r.stripe, p.shard)
		r.out.Written[i] = p.conn.ShardWritten(r.stripe, p.shard, replace, p.client.Store(r.job, p.target.Keep, replace))
		r.moved(p, &r.members.Traffic.Written)
	})
}

func (r *run) end() {
	_ = r.each(func(p *role) error { return p.client.End(r.job) }) // a host that has lost the link forgets it by itself
	r.out.Mounting += r.through.Load()
	r.out.Network += r.through.Load()
}

// learn has the next try do without what failed, and reports whether there can be one. What a host says of
// its own shard condemns nothing: that is read from here first, like any other.
func (r *run) learn(q *request) (changed bool) {
	for _, p := range r.playing {
		switch {
		case p.err == nil:
			continue
		case p.target != nil || disk.Shortage(p.err):
			return false
		case p.far != nil:
			q.here = q.here.With(p.shard)
		default:
			q.unread = q.unread.With(p.shard)
			r.reader.ShardFailed(p.conn, r.stripe, p.shard, p.err)
		}
		changed = true
	}
	return changed
}
