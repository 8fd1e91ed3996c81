package coding

import (
	"container/heap"
	"math/bits"

	"crfs/gf256"
)

// The cost of a symbol is the sum over the reads behind it. A source is a shade
// cheaper, as a sequential reader has it already.
const (
	sourceCost = 1
	parityCost = 1.001
)

// A party is a helper, a newcomer or a decoder. It knows only the symbols that
// it was given, and derives others from them: a check with enough known symbols
// yields all its others. The cheapest such check is always solved first.
type party struct {
	graph    *graph
	system   *system
	facts    []fact     // by symbol
	progress []progress // by check
	ready    readyChecks
}

type fact struct {
	known   bool
	pending bool  // derived at from, but not yet in the graph
	from    place // where pending
	value   value // where known and not pending
}

// progress is the independent known symbols of a check, up to its dimension.
type progress struct {
	positions uint64
	cost      float64
	span      *gf256.Span // only where the code is not MDS
}

func newParty(g *graph, sys *system) *party {
	p := &party{graph: g, system: sys, facts: make([]fact, len(sys.places)), progress: make([]progress, len(sys.checks))}
	for _, s := range sys.zeros {
		p.learn(s, zero, 0)
	}
	return p
}

// learn gives the party a symbol. Of two copies, it keeps the first.
func (p *party) learn(s symbol, v value, cost float64) {
	p.establish(s, fact{known: true, value: v}, cost)
}

func (p *party) establish(s symbol, f fact, cost float64) {
	if p.facts[s].known {
		return
	}
	p.facts[s] = f
	for _, at := range p.system.places[s] {
		p.advance(at, cost)
	}
}

func (p *party) advance(at place, cost float64) {
	code, pr := p.system.checks[at.check].code, &p.progress[at.check]
	missing := code.dimension() - bits.OnesCount64(pr.positions)
	if missing == 0 || !pr.independent(code, at.position) {
		return
	}
	pr.positions |= 1 << at.position
	pr.cost += cost
	if missing == 1 {
		heap.Push(&p.ready, readyCheck{at.check, pr.cost})
	}
}

func (pr *progress) independent(code *localCode, position int32) bool {
	if code.mds {
		return true
	}
	if pr.span == nil {
		pr.span = new(gf256.Span)
	}
	return pr.span.Add(code.generator[position])
}

// compute returns s in terms of what the party has learnt so far.
func (p *party) compute(s symbol) value {
	for !p.facts[s].known {
		if len(p.ready) == 0 {
			panic("coding: a party was asked for a symbol that it cannot derive")
		}
		next := heap.Pop(&p.ready).(readyCheck)
		for i, derived := range p.system.checks[next.check].symbols {
			p.establish(derived, fact{known: true, pending: true, from: place{next.check, int32(i)}}, next.cost)
		}
	}
	if f := &p.facts[s]; f.pending {
		f.value, f.pending = p.solve(f.from), false
	}
	return p.facts[s].value
}

// solve adds to the graph the symbol at a place whose check has enough known symbols.
func (p *party) solve(at place) value {
	chk, given := p.system.checks[at.check], p.progress[at.check].positions
	weights := p.graph.weights(chk.code, given, at.position)
	terms := make([]term, 0, len(weights))
	for _, w := range weights {
		if w != 0 {
			terms = append(terms, term{p.compute(chk.symbols[bits.TrailingZeros64(given)]), w})
		}
		given &= given - 1
	}
	return p.graph.sum(terms)
}

type readyCheck struct {
	check int32
	cost  float64
}

// readyChecks is a heap with the cheapest check on top.
type readyChecks []readyCheck

func (h readyChecks) Len() int      { return len(h) }
func (h readyChecks) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *readyChecks) Push(x any)   { *h = append(*h, x.(readyCheck)) }

func (h readyChecks) Less(i, j int) bool {
	return h[i].cost < h[j].cost || h[i].cost == h[j].cost && h[i].check < h[j].check
}

func (h *readyChecks) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
