package coding

import (
	"encoding/binary"
	"slices"

	"crfs/gf256"
)

// dropCopies removes messages and mere multiples from the graph: all parties
// share one memory, and a factor can be folded into the sum beside it.
func (d *draft) dropCopies() {
	nodes := d.graph.nodes
	isTrivial := func(v value) bool { return nodes[v].kind != readNode && len(nodes[v].terms) <= 1 }
	for v := range nodes {
		nodes[v].terms = d.graph.substitute(nodes[v].terms, isTrivial)
	}
	for i, v := range d.results {
		if len(nodes[v].terms) != 1 {
			continue
		}
		switch t := nodes[v].terms[0]; {
		case t.weight == 1:
			d.results[i] = t.value
		case nodes[t.value].kind != readNode:
			d.rescale(v, t)
		}
	}
}

// rescale makes v, a multiple of a sum, a sum in its own right.
func (d *draft) rescale(v value, of term) {
	d.graph.nodes[v].terms = d.graph.substitute([]term{of}, func(value) bool { return true })
}

// substitute replaces each term that expand selects by the terms of its node.
func (g *graph) substitute(terms []term, expand func(value) bool) []term {
	if !slices.ContainsFunc(terms, func(t term) bool { return expand(t.value) }) {
		return terms
	}
	expanded := make([]term, 0, len(terms))
	for _, t := range terms {
		if !expand(t.value) {
			expanded = append(expanded, t)
			continue
		}
		for _, inner := range g.nodes[t.value].terms {
			expanded = append(expanded, term{inner.value, gf256.Mul(t.weight, inner.weight)})
		}
	}
	return normalize(expanded)
}

// maxKernelBuffers is the most operands and sums that a kernel takes together.
const maxKernelBuffers = 256

// A batch is sums over the same operands, which one pass of a kernel computes.
type batch struct {
	operands []value
	sums     []value
}

// batches groups the needed sums. A batch comes after those that it depends on.
func (d *draft) batches() []*batch {
	var batches []*batch
	var key []byte
	byOperands := map[string]*batch{}
	for v, uses := range d.graph.uses(d.results) {
		n := d.graph.nodes[v]
		if uses == 0 || n.kind == readNode {
			continue
		}
		key = key[:0]
		for _, t := range n.terms {
			key = binary.LittleEndian.AppendUint32(key, uint32(t.value))
		}
		b := byOperands[string(key)]
		if b == nil || len(b.operands)+len(b.sums) == maxKernelBuffers {
			b = &batch{operands: operandsOf(n.terms)}
			byOperands[string(key)] = b
			batches = append(batches, b)
		}
		b.sums = append(b.sums, value(v))
	}
	return batches
}

func operandsOf(terms []term) []value {
	operands := make([]value, len(terms))
	for i, t := range terms {
		operands[i] = t.value
	}
	return operands
}
