package coding

import (
	"cmp"
	"slices"

	"crfs/gf256"
)

// A value is a node of a graph. It depends only on lower values.
type value int32

// zero is the empty sum, which every graph starts with.
const zero value = 0

type term struct {
	value  value
	weight byte
}

type nodeKind uint8

const (
	sumNode     nodeKind = iota
	readNode             // a sub-chunk
	messageNode          // its one term, after it has reached another party
)

type node struct {
	kind  nodeKind
	to    uint8 // the party that a messageNode reaches, numbered as in a Script
	terms []term
	sub   Sub // of a readNode
}

// A graph is a computation: sub-chunks and linear combinations of them.
type graph struct {
	nodes    []node
	inverses map[choice]gf256.Matrix
}

// A choice is independent positions of a local code, one for each dimension.
type choice struct {
	code      *localCode
	positions uint64
}

func newGraph() *graph {
	return &graph{nodes: []node{zero: {}}, inverses: map[choice]gf256.Matrix{}}
}

func (g *graph) add(n node) value {
	g.nodes = append(g.nodes, n)
	return value(len(g.nodes) - 1)
}

func (g *graph) read(s Sub) value { return g.add(node{kind: readNode, sub: s}) }

func (g *graph) send(v value, party int) value {
	if v == zero {
		return zero
	}
	return g.add(node{kind: messageNode, to: uint8(party), terms: []term{{v, 1}}})
}

func (g *graph) sum(terms []term) value {
	terms = normalize(terms)
	if len(terms) == 0 {
		return zero
	}
	return g.add(node{terms: terms})
}

// normalize sorts terms in place, merges those of one value and drops those that vanish.
func normalize(terms []term) []term {
	slices.SortFunc(terms, func(a, b term) int { return cmp.Compare(a.value, b.value) })
	merged := terms[:0]
	for _, t := range terms {
		if last := len(merged) - 1; last >= 0 && merged[last].value == t.value {
			merged[last].weight ^= t.weight
		} else {
			merged = append(merged, t)
		}
	}
	return slices.DeleteFunc(merged, func(t term) bool { return t.weight == 0 || t.value == zero })
}

// weights returns one position of a local code in terms of the given ones, lowest first.
func (g *graph) weights(code *localCode, given uint64, position int32) []byte {
	key := choice{code, given}
	if g.inverses[key] == nil {
		g.inverses[key] = key.inverse()
	}
	return g.inverses[key].Combine(code.generator[position])
}

func (c choice) inverse() gf256.Matrix {
	var rows gf256.Matrix
	for i, row := range c.code.generator {
		if c.positions>>i&1 != 0 {
			rows = append(rows, row)
		}
	}
	return invert(rows)
}

// invert is for matrices that are regular by construction.
func invert(m gf256.Matrix) gf256.Matrix {
	inverse, ok := m.Inverse()
	if !ok {
		panic("coding: a matrix of the code is singular")
	}
	return inverse
}

// uses counts, for each value, the results and needed terms that refer to it.
func (g *graph) uses(results []value) []int32 {
	uses := make([]int32, len(g.nodes))
	for _, v := range results {
		uses[v]++
	}
	for v, n := range slices.Backward(g.nodes) {
		if uses[v] > 0 {
			for _, t := range n.terms {
				uses[t.value]++
			}
		}
	}
	return uses
}

// A draft is a plan whose costs are known but which cannot run yet.
type draft struct {
	graph       *graph
	inputs      []Sub
	outputs     []Sub
	results     []value // by output
	traffic     int
	cooperative bool
}

// newDraft counts the reads and the messages on which the results depend.
func newDraft(g *graph, outputs []Sub, results []value) *draft {
	d := &draft{graph: g, outputs: outputs, results: results}
	for v, uses := range g.uses(results) {
		switch n := g.nodes[v]; {
		case uses > 0 && n.kind == readNode:
			d.inputs = append(d.inputs, n.sub)
		case uses > 0 && n.kind == messageNode:
			d.traffic++
		}
	}
	slices.SortFunc(d.inputs, compareSubs)
	return d
}
