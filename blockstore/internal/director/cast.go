package director

import (
	"cmp"
	"slices"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/party"
	"crfs/blockstore/internal/sketch"
	"crfs/blockstore/internal/space"
	"crfs/coding"
)

// A role is one party of a script.
type role struct {
	number int
	shard  int
	conn   *member.Conn
	target *space.Target // nil for a holder
	far    party.Caller  // nil if it is played here

	client party.Client
	order  *party.Order
	sketch sketch.Sketch
	err    error
}

// host returns where the role is played.
func (r *role) host() string {
	if r.far == nil {
		return ""
	}
	return hostOf(r.conn)
}

// fetched reports a role whose whole shard passes between its member's host and this one.
func (r *role) fetched() bool { return r.host() != hostOf(r.conn) }

// A cast is a script, and who plays its parties.
type cast struct {
	plan   party.Plan
	script *coding.Script
	roles  []*role // by party; nil where there is none
	cost   int     // symbols between hosts
}

// A request is what is to be rebuilt, and what earlier tries have shown.
type request struct {
	stripe  *format.Stripe
	targets []space.Target
	method  coding.Method
	here    coding.Set // holders whose hosts failed to play their parts
	unread  coding.Set // shards that could not be read from here either
}

// choose returns the cast that moves the least between hosts, or nil if there is none in which another host computes.
// The newcomers are played here if that is less than relaying to them.
func (d *Director) choose(q *request) (best *cast) {
	for _, newcomersHere := range []bool{false, true} {
		roles := d.assign(q, newcomersHere)
		if roles == nil {
			return nil
		}
		for _, c := range d.casts(q, roles) {
			if best == nil || c.cost < best.cost {
				best = c
			}
		}
	}
	if best == nil || !slices.ContainsFunc(best.roles, func(r *role) bool { return r != nil && r.far != nil }) || best.needsTags(q.stripe) {
		return nil
	}
	return best
}

// needsTags reports that encrypted data would be rebuilt from shards with none to spare. Any k shards
// agree, so a forged one shows only in the tags of what it gives, and those need the key.
func (c *cast) needsTags(st *format.Stripe) bool {
	holders := slices.DeleteFunc(slices.Clone(c.roles[:st.Code.N]), func(r *role) bool { return r == nil })
	lostData := c.plan.Want &^ c.plan.Available & (1<<st.Code.K - 1)
	return st.Encrypted && lostData != 0 && len(holders) <= st.Code.K
}

// assign returns the roles, or nil if a newcomer has gone, or would be a holder too.
func (d *Director) assign(q *request, newcomersHere bool) []*role {
	st := q.stripe
	roles, sound := make([]*role, 2*st.Code.N), d.members.SoundShards(st)&^q.unread
	for shard, id := range st.Members {
		if sound.Has(shard) {
			roles[shard] = &role{number: shard, shard: shard, conn: d.members.Get(id)}
		}
		if sound.Has(shard) && !q.here.Has(shard) {
			roles[shard].far = d.caller(roles[shard].conn)
		}
	}
	for i, t := range q.targets {
		if !t.Conn.Writable() || slices.ContainsFunc(roles, func(r *role) bool { return r != nil && r.conn == t.Conn }) {
			return nil
		}
		r := &role{number: st.Code.N + t.Shard, shard: t.Shard, conn: t.Conn, target: &q.targets[i]}
		if !newcomersHere {
			r.far = d.caller(t.Conn)
		}
		roles[r.number] = r
	}
	return roles
}

// casts returns the scripts that the method allows, the preferred ones first.
func (d *Director) casts(q *request, roles []*role) (casts []*cast) {
	plan := planFor(q.stripe.Code, roles)
	add := func(decoder int) {
		plan.Decoder = decoder
		script, _ := plan.Script() // with too few shards the mender salvages what it can
		if script != nil {
			casts = append(casts, d.newCast(plan, script, roles))
		}
	}
	lost := slices.DeleteFunc(slices.Clone(q.targets), func(t space.Target) bool { return plan.Available.Has(t.Shard) })
	if q.method != coding.Decode || len(lost) == 0 {
		add(-1)
	}
	if q.method == coding.Cooperative && len(casts) > 0 {
		return casts
	}
	// A decoder's link is the busiest, so the members take turns at it.
	slices.SortFunc(lost, func(a, b space.Target) int { return cmp.Compare(a.Conn.ID(), b.Conn.ID()) })
	for i := range lost {
		add(lost[(uint64(q.stripe.ID)+uint64(i))%uint64(len(lost))].Shard)
	}
	return casts
}

// planFor numbers the hosts as they come, so that stripes which lie alike share a script.
func planFor(code coding.Spec, roles []*role) party.Plan {
	plan := party.Plan{Code: code}
	var hosts []string
	for _, r := range roles {
		if r == nil {
			continue
		}
		if !slices.Contains(hosts, r.host()) {
			hosts = append(hosts, r.host())
		}
		plan.Hosts[r.number] = uint8(slices.Index(hosts, r.host()))
		if r.target == nil {
			plan.Available = plan.Available.With(r.shard)
		} else {
			plan.Want = plan.Want.With(r.shard)
		}
	}
	return plan
}

// newCast keeps the holders that send nothing as witnesses, where something is computed and their shards need not move for it.
func (d *Director) newCast(plan party.Plan, script *coding.Script, roles []*role) *cast {
	c := &cast{plan: plan, script: script, roles: slices.Clone(roles)}
	var senders party.Parties
	for _, m := range slices.Concat(script.Phases...) {
		senders = senders.With(m.From)
		c.cost += len(m.Sent) * d.hops(roles[m.From], roles[m.To])
	}
	for _, r := range roles {
		switch {
		case r == nil:
		case r.target == nil && !senders.Has(r.number) && (c.copiesOnly() || r.fetched()):
			c.roles[r.number] = nil
		case r.fetched():
			c.cost += plan.Code.Alpha()
		}
	}
	return c
}

func (c *cast) copiesOnly() bool { return c.plan.Want&^c.plan.Available == 0 }

// direct reports whether a message can be expected to go without the mounting host.
func (d *Director) direct(from, to *role) bool {
	return from.far != nil && to.far != nil && !d.isCut(route{from.host(), to.host()})
}

// hops returns how often a message passes from one host to another.
func (d *Director) hops(from, to *role) (hops int) {
	if d.direct(from, to) {
		if from.host() == to.host() {
			return 0
		}
		return 1
	}
	for _, r := range []*role{from, to} {
		if r.far != nil {
			hops++
		}
	}
	return hops
}
