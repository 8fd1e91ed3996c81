package coding

import (
	"bytes"
	"slices"

	"crfs/gf256"
)

// Rough sizes in memory, for the plan cache.
const (
	planBytes   = 512
	subBytes    = 16
	stepBytes   = 48
	kernelBytes = 1024
	weightBytes = 4
)

const unassigned = -1

// A compiler turns batches into steps and gives every value a buffer.
type compiler struct {
	graph    *graph
	plan     *Plan
	bufferOf []int32 // by value
	lastUse  []int   // by value: the last batch that takes it as an operand
	free     []int32 // scratch buffers whose values are no longer needed
	kernels  map[string]*gf256.Kernel
}

// compile consumes the draft.
func (d *draft) compile() *Plan {
	d.dropCopies()
	batches := d.batches()
	c := newCompiler(d, batches)
	for i, b := range batches {
		c.emit(i, b)
	}
	for i, v := range d.results {
		if output := int32(len(d.inputs) + i); c.bufferOf[v] != output {
			c.addStep(nil, []int32{c.bufferOf[v], output})
		}
	}
	c.plan.direct = directKernel(c.plan)
	return c.plan
}

func directKernel(p *Plan) *gf256.Kernel {
	if len(p.steps) != 1 || len(p.steps[0].buffers) != p.firstScratch() || !slices.IsSorted(p.steps[0].buffers) {
		return nil
	}
	return p.steps[0].kernel
}

func newCompiler(d *draft, batches []*batch) *compiler {
	c := &compiler{
		graph: d.graph,
		plan: &Plan{
			inputs: slices.Clip(d.inputs), outputs: slices.Clip(d.outputs),
			cooperative: d.cooperative, traffic: d.traffic,
			footprint: int64(planBytes + subBytes*(len(d.inputs)+len(d.outputs))),
		},
		bufferOf: make([]int32, len(d.graph.nodes)),
		lastUse:  make([]int, len(d.graph.nodes)),
		kernels:  map[string]*gf256.Kernel{},
	}
	c.bindEnds(d)
	for i, b := range batches {
		for _, v := range b.operands {
			c.lastUse[v] = i
		}
	}
	return c
}

// bindEnds places reads in the caller's inputs, and results straight in its outputs.
func (c *compiler) bindEnds(d *draft) {
	for v, n := range d.graph.nodes {
		c.bufferOf[v] = unassigned
		if n.kind != readNode {
			continue
		}
		if i, ok := slices.BinarySearchFunc(d.inputs, n.sub, compareSubs); ok {
			c.bufferOf[v] = int32(i)
		}
	}
	for i, v := range d.results {
		if c.bufferOf[v] == unassigned {
			c.bufferOf[v] = int32(len(d.inputs) + i)
		}
	}
}

func (c *compiler) emit(i int, b *batch) {
	buffers := make([]int32, 0, len(b.operands)+len(b.sums))
	for _, v := range b.operands {
		buffers = append(buffers, c.bufferOf[v])
	}
	for _, v := range b.sums {
		if c.bufferOf[v] == unassigned {
			c.bufferOf[v] = c.allocate()
		}
		buffers = append(buffers, c.bufferOf[v])
	}
	c.addStep(c.kernel(b), buffers)
	// Only now, as a kernel may not write over its own operands.
	for _, v := range b.operands {
		if c.lastUse[v] == i && int(c.bufferOf[v]) >= c.plan.firstScratch() {
			c.free = append(c.free, c.bufferOf[v])
		}
	}
}

func (c *compiler) addStep(kernel *gf256.Kernel, buffers []int32) {
	c.plan.steps = append(c.plan.steps, step{kernel, buffers})
	c.plan.footprint += int64(stepBytes + 4*len(buffers))
}

func (c *compiler) allocate() int32 {
	if last := len(c.free) - 1; last >= 0 {
		buffer := c.free[last]
		c.free = c.free[:last]
		return buffer
	}
	c.plan.scratch++
	return int32(c.plan.firstScratch() + c.plan.scratch - 1)
}

// kernel returns the kernel of a batch. Batches with equal matrices share one.
func (c *compiler) kernel(b *batch) *gf256.Kernel {
	m := gf256.NewMatrix(len(b.sums), len(b.operands), func(row, col int) byte {
		return c.graph.nodes[b.sums[row]].terms[col].weight
	})
	// No weight is zero, so zero can separate the rows.
	key := string(bytes.Join(m, []byte{0}))
	if c.kernels[key] == nil {
		c.kernels[key] = must(gf256.NewKernel(m))
		c.plan.footprint += int64(kernelBytes + weightBytes*len(key))
	}
	return c.kernels[key]
}
