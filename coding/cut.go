package coding

import (
	"slices"
	"sync"
)

// A cutter cuts a graph at its messages.
type cutter struct {
	graph  *graph
	script *Script
	spots  []spot // by value
}

// A spot says where and when a value exists.
type spot struct {
	turn          // its party, and the first step that can use or compute it
	slot     int  // or unassigned, if it exists only while a plan runs
	computed bool // a step of its party fills the slot
}

// A scriptStep fills some slots of a party from others.
type scriptStep struct {
	values []value
	// plan is compiled on first use, as a host plays few of the parties. The Index of each of its Subs is a slot.
	plan func() *Plan
}

// cut turns a draft into a script. The first newcomer also plays the stand-ins.
func (c *Code) cut(d *draft, want, available Set) *Script {
	s := &Script{Cooperative: d.cooperative, Slots: make([]int, 2*c.spec.N), steps: map[turn]*scriptStep{}}
	for _, shard := range available.list() {
		s.Slots[shard] = c.alpha
	}
	for _, shard := range want.list() {
		s.Slots[c.newcomer(shard)] = c.alpha
	}
	k := &cutter{graph: d.graph, script: s, spots: make([]spot, len(d.graph.nodes))}
	var crossing []value
	for v, uses := range d.graph.uses(d.results) {
		n := &d.graph.nodes[v]
		if n.kind == messageNode && s.Slots[n.to] == 0 {
			n.to = uint8(c.newcomer(d.outputs[0].Shard))
		}
		if uses > 0 && k.locate(value(v)) {
			crossing = append(crossing, value(v))
		}
	}
	for i, v := range d.results {
		k.place(v, d.outputs[i].Index)
	}
	for _, v := range crossing {
		k.post(v)
	}
	return s
}

// locate finds the turn of a value, and reports whether it comes from another party.
func (k *cutter) locate(v value) (crosses bool) {
	n, at := &k.graph.nodes[v], &k.spots[v]
	if n.kind == readNode {
		at.party, at.slot = n.sub.Shard, n.sub.Index
		return false
	}
	at.slot = unassigned
	for _, t := range n.terms {
		at.party, at.step = k.spots[t.value].party, max(at.step, k.spots[t.value].step)
	}
	if n.kind != messageNode || int(n.to) == at.party {
		n.kind = sumNode
		return false
	}
	at.party, at.step = int(n.to), at.step+1
	return true
}

// place gives a value its slot, and has that filled unless a message does so.
func (k *cutter) place(v value, slot int) {
	at := &k.spots[v]
	at.slot, at.computed = slot, k.graph.nodes[v].kind == sumNode
	if !at.computed {
		return
	}
	step := k.script.steps[at.turn]
	if step == nil {
		step = &scriptStep{}
		step.plan = sync.OnceValue(func() *Plan { return k.compile(at.turn, step.values) })
		k.script.steps[at.turn] = step
	}
	step.values = append(step.values, v)
}

func (k *cutter) slotOf(v value) int {
	if at := k.spots[v]; at.slot == unassigned {
		k.place(v, k.script.Slots[at.party])
		k.script.Slots[at.party]++
	}
	return k.spots[v].slot
}

// post adds a symbol to the message that carries it.
func (k *cutter) post(received value) {
	sent := k.graph.nodes[received].terms[0].value
	from, to := k.spots[sent], k.spots[received]
	for len(k.script.Phases) <= from.step {
		k.script.Phases = append(k.script.Phases, nil)
	}
	phase := &k.script.Phases[from.step]
	i := slices.IndexFunc(*phase, func(m Message) bool { return m.From == from.party && m.To == to.party })
	if i < 0 {
		i, *phase = len(*phase), append(*phase, Message{From: from.party, To: to.party})
	}
	m := &(*phase)[i]
	m.Sent, m.Received = append(m.Sent, k.slotOf(sent)), append(m.Received, k.slotOf(received))
}

// compile returns the plan that computes values from the slots that are filled before a turn.
func (k *cutter) compile(now turn, values []value) *Plan {
	g, images, reads := newGraph(), map[value]value{}, map[int]value{}
	var image func(value) value
	image = func(v value) value {
		if at := k.spots[v]; at.slot != unassigned && (!at.computed || at.step < now.step) {
			if reads[at.slot] == zero {
				reads[at.slot] = g.read(Sub{Index: at.slot})
			}
			return reads[at.slot]
		}
		if _, done := images[v]; !done {
			images[v] = g.sum(mapTerms(k.graph.nodes[v].terms, image))
		}
		return images[v]
	}
	outputs, results := make([]Sub, len(values)), make([]value, len(values))
	for i, v := range values {
		outputs[i], results[i] = Sub{Index: k.spots[v].slot}, image(v)
	}
	return newDraft(g, outputs, results).compile()
}
