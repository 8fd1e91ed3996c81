package coding

import (
	"cmp"
	"fmt"
	"slices"
)

// A Script is a repair whose parties share no memory. Party i holds shard i, and
// party N+i is the newcomer that is to hold it. Each keeps its symbols in numbered
// slots, of which the first α are its shard. No slot is filled twice.
//
// Every party runs step 0, the messages of phase 0 are delivered, every party runs
// step 1, and so on until step len(Phases). A Script is safe for concurrent use.
type Script struct {
	Cooperative bool
	Slots       []int // by party; 0 for a shard that is not available, and a newcomer that is not wanted
	Phases      [][]Message

	steps map[turn]*scriptStep
}

// A Message is all that one party sends to another in one phase.
type Message struct {
	From, To       int
	Sent, Received []int // slots of the sender, and as many of the receiver
}

// A turn is one step of one party.
type turn struct{ party, step int }

// Run does one step of a party on its slots, which must all have the same length.
func (s *Script) Run(party, step int, slots [][]byte) {
	work := s.steps[turn{party, step}]
	if work == nil {
		return
	}
	plan := work.plan()
	pick := func(subs []Sub) [][]byte {
		buffers := make([][]byte, len(subs))
		for i, sub := range subs {
			buffers[i] = slots[sub.Index]
		}
		return buffers
	}
	plan.Run(pick(plan.inputs), pick(plan.outputs))
}

// Script returns a way to give each wanted shard to its newcomer. Those that are
// available are copied, and the rest repaired jointly: by the cooperative protocol if
// decoder is negative, and else by decoding at the newcomer of that shard. It returns
// nil if there is no such way, and wraps ErrTooFew if fewer than K shards are available.
//
// hosts has a number for each party. Decoding prefers the helpers on the decoder's
// host, and those that share another host add up what they send if that is less.
func (c *Code) Script(want, available Set, hosts []int, decoder int) (*Script, error) {
	if all := firstShards(c.spec.N); (want|available)&^all != 0 || len(hosts) != 2*c.spec.N {
		return nil, fmt.Errorf("%v has %d shards, and a repair of it twice as many parties", c.spec, c.spec.N)
	}
	lost := want &^ available
	d := &draft{graph: newGraph()}
	if lost != 0 {
		if err := c.enough(available); err != nil {
			return nil, err
		}
		d = c.draftAcross(lost, available, hosts, decoder)
	}
	if d == nil {
		return nil, nil
	}
	for _, s := range c.subs(want & available) {
		d.outputs, d.results = append(d.outputs, s), append(d.results, d.graph.send(d.graph.read(s), c.newcomer(s.Shard)))
	}
	return c.cut(d, want, available), nil
}

// newcomer returns the party that is to hold a shard.
func (c *Code) newcomer(shard int) int { return c.spec.N + shard }

func (c *Code) draftAcross(lost, available Set, hosts []int, decoder int) *draft {
	if decoder >= 0 {
		if !lost.Has(decoder) {
			return nil
		}
		return c.decodeAcross(lost, available, hosts, c.newcomer(decoder))
	}
	pr := c.family.protocol(lost, available)
	if pr == nil {
		return nil
	}
	return c.cooperate(pr, c.subs(lost))
}

// decodeAcross splits a decoding by its inputs. Each gatherer decodes as if all but its own
// inputs were zero, and the newcomers add up what that gives.
func (c *Code) decodeAcross(lost, available Set, hosts []int, decoder int) *draft {
	helpers := c.nearestHelpers(available, hosts, hosts[decoder])
	whole := c.decode(helpers, c.subs(lost))
	inputs := make([]Set, len(hosts)) // by gatherer
	for _, helper := range helpers.list() {
		gatherer := c.gatherer(helper, helpers, lost, hosts, decoder)
		inputs[gatherer] = inputs[gatherer].With(helper)
	}
	g, parts := newGraph(), make([][]term, len(whole.outputs))
	for gatherer, shards := range inputs {
		if shards == 0 {
			continue
		}
		for i, v := range g.restricted(whole, shards, gatherer) {
			parts[i] = append(parts[i], term{g.send(v, c.newcomer(whole.outputs[i].Shard)), 1})
		}
	}
	d := &draft{graph: g, outputs: whole.outputs}
	for _, terms := range parts {
		d.results = append(d.results, g.sum(terms))
	}
	return d
}

// nearestHelpers returns K shards: those on one host, and then those on as few others as will do.
func (c *Code) nearestHelpers(available Set, hosts []int, home int) (helpers Set) {
	rank := func(shard int) int {
		if hosts[shard] == home {
			return maxWidth + 1
		}
		return onHost(available, hosts, hosts[shard]).Len()
	}
	shards := available.list()
	slices.SortStableFunc(shards, func(a, b int) int { return cmp.Or(rank(b)-rank(a), hosts[a]-hosts[b]) })
	for _, shard := range shards[:c.spec.K] {
		helpers = helpers.With(shard)
	}
	return helpers
}

// gatherer returns the party that a helper gives its sub-chunks to.
func (c *Code) gatherer(helper int, helpers, lost Set, hosts []int, decoder int) int {
	host := hosts[helper]
	together, abroad := onHost(helpers, hosts, host), lost&^onHost(lost, hosts[c.spec.N:], host)
	if host == hosts[decoder] || together.Len()*c.spec.Sources()/c.spec.K <= abroad.Len()*c.alpha {
		return decoder
	}
	return together.list()[0]
}

func onHost(shards Set, hosts []int, host int) (found Set) {
	for _, shard := range shards.list() {
		if hosts[shard] == host {
			found = found.With(shard)
		}
	}
	return found
}

// restricted adds the results of d as one party computes them that is sent some shards, and takes the rest for zero.
func (g *graph) restricted(d *draft, shards Set, party int) []value {
	image := make([]value, len(d.graph.nodes))
	// Multiples of one value may cancel, and no plan can compute an empty sum.
	isMultiple := func(v value) bool { return g.nodes[v].kind == sumNode && len(g.nodes[v].terms) == 1 }
	for v, uses := range d.graph.uses(d.results) {
		switch n := d.graph.nodes[v]; {
		case uses == 0:
		case n.kind != readNode:
			image[v] = g.sum(g.substitute(mapTerms(n.terms, func(v value) value { return image[v] }), isMultiple))
		case shards.Has(n.sub.Shard):
			image[v] = g.send(g.read(n.sub), party)
		}
	}
	results := make([]value, len(d.results))
	for i, v := range d.results {
		results[i] = image[v]
	}
	return results
}

func mapTerms(terms []term, to func(value) value) []term {
	mapped := make([]term, len(terms))
	for i, t := range terms {
		mapped[i] = term{to(t.value), t.weight}
	}
	return mapped
}
