package coding

// A message carries one symbol to the newcomer that rebuilds shard to.
type message struct {
	from, to int
	symbol   symbol
}

// A protocol is a cooperative repair in its two phases. A shard that is absent
// but not being rebuilt may take part as a stand-in: a newcomer that only does
// the work on which the others depend.
type protocol struct {
	system    *system
	downloads []message // from helpers to newcomers
	exchanges []message // between newcomers
}

// cooperate plays a protocol. Each role is a party of its own, so it can use
// nothing but its shard, if it is a helper, or its messages, if it is a newcomer.
func (c *Code) cooperate(pr *protocol, outputs []Sub) *draft {
	g := newGraph()
	helpers := cast{create: func(shard int) *party { return c.reader(g, pr.system, c.subs(Set(0).With(shard))) }}
	newcomers := cast{create: func(int) *party { return newParty(g, pr.system) }}

	c.deliver(g, pr.downloads, &helpers, &newcomers)
	c.deliver(g, pr.exchanges, &newcomers, &newcomers)

	results := make([]value, len(outputs))
	for i, s := range outputs {
		results[i] = newcomers.party(s.Shard).compute(c.family.symbolAt(s))
	}
	d := newDraft(g, outputs, results)
	d.cooperative = true
	return d
}

// deliver plays one phase. Every message is computed before any arrives, so
// that none can depend on another of the same phase.
func (c *Code) deliver(g *graph, messages []message, senders, receivers *cast) {
	sent := make([]value, len(messages))
	for i, m := range messages {
		sent[i] = g.send(senders.party(m.from).compute(m.symbol), c.newcomer(m.to))
	}
	for i, m := range messages {
		receivers.party(m.to).learn(m.symbol, sent[i], 1)
	}
}

// A cast is the parties that play one role, by shard.
type cast struct {
	create  func(shard int) *party
	parties [maxWidth]*party
}

func (c *cast) party(shard int) *party {
	if c.parties[shard] == nil {
		c.parties[shard] = c.create(shard)
	}
	return c.parties[shard]
}
