package coding

import (
	"fmt"
	"sync"

	"crfs/gf256"
)

// Plan computes some sub-chunks of a stripe from others. It never changes, and
// is safe for concurrent use.
type Plan struct {
	inputs, outputs []Sub
	cooperative     bool
	traffic         int

	steps     []step
	direct    *gf256.Kernel // set if the only step takes the inputs and outputs as they come
	scratch   int           // buffers for values that are neither inputs nor outputs
	footprint int64         // bytes of memory, roughly
}

// A step is one pass over some buffers. Buffers are numbered through the
// inputs, then the outputs, then the scratch.
type step struct {
	kernel  *gf256.Kernel // nil copies the first buffer to the second
	buffers []int32
}

func (p *Plan) firstScratch() int { return len(p.inputs) + len(p.outputs) }

// Inputs returns the sub-chunks to read, by shard and then index. The caller must not change the slice.
func (p *Plan) Inputs() []Sub { return p.inputs }

// Outputs returns the sub-chunks that Run computes. The caller must not change the slice.
func (p *Plan) Outputs() []Sub { return p.outputs }

// Cooperative reports whether the plan is a repair by the cooperative protocol.
func (p *Plan) Cooperative() bool { return p.cooperative }

// Traffic returns how many symbols, each the size of a sub-chunk, reach the
// newcomers of a repair, all together. For a cooperative repair that is its
// messages. For decoding, one newcomer receives every input and then sends each
// other newcomer its shard. It is zero for the plans of Encode and Read.
func (p *Plan) Traffic() int { return p.traffic }

// Run fills out, a buffer for each of Outputs, from in, a buffer for each of
// Inputs. The buffers may be any one range of columns of their sub-chunks. No
// output may overlap another buffer. Run never writes to in, and panics if the
// numbers of buffers are wrong or their lengths differ.
func (p *Plan) Run(in, out [][]byte) {
	size := p.checkBuffers(in, out)
	w := workspaces.Get().(*workspace)
	w.ends = append(append(w.ends[:0], in...), out...)
	if p.direct != nil && size > 0 {
		p.direct.Apply(w.ends)
	} else {
		p.runTiles(w, size)
	}
	w.release()
}

func (p *Plan) runTiles(w *workspace, size int) {
	tile := min(size, p.tile())
	w.reserve(p.scratch, tile)
	for start := 0; start < size; start += tile {
		for _, s := range p.steps {
			w.run(s, start, min(tile, size-start))
		}
	}
	clear(w.args[:cap(w.args)])
}

func (p *Plan) checkBuffers(in, out [][]byte) (size int) {
	if len(in) != len(p.inputs) || len(out) != len(p.outputs) {
		panic(fmt.Sprintf("coding: a plan with %d inputs and %d outputs was given %d and %d",
			len(p.inputs), len(p.outputs), len(in), len(out)))
	}
	if len(out) == 0 {
		return 0
	}
	size = len(out[0])
	for _, buffers := range [...][][]byte{in, out} {
		for _, b := range buffers {
			if len(b) != size {
				panic(fmt.Sprintf("coding: a plan was given buffers of %d and %d bytes", size, len(b)))
			}
		}
	}
	return size
}

const (
	// Tiles keep the scratch in the cache between the step that writes it and the
	// one that reads it. Each tile restarts every kernel, so small ones are slow.
	scratchBudget = 1 << 20
	minTile       = 4 << 10
	maxTile       = 64 << 10
	// skew keeps the same column of different scratch buffers in different cache sets.
	skew = 5 * 64
)

// tile returns how many columns to take through all steps at a time.
func (p *Plan) tile() int {
	fits := scratchBudget / max(1, p.scratch)
	return min(maxTile, max(minTile, fits-fits%minTile))
}

// A workspace is the memory of one Run.
type workspace struct {
	ends    [][]byte // the inputs, then the outputs
	scratch []byte
	stride  int
	args    [][]byte
}

var workspaces = sync.Pool{New: func() any { return new(workspace) }}

func (w *workspace) reserve(scratch, tile int) {
	w.stride = tile + skew
	if need := scratch * w.stride; len(w.scratch) < need {
		w.scratch = make([]byte, need)
	}
}

func (w *workspace) run(s step, start, size int) {
	w.args = w.args[:0]
	for _, b := range s.buffers {
		if i := int(b) - len(w.ends); i >= 0 {
			w.args = append(w.args, w.scratch[i*w.stride:][:size])
		} else {
			w.args = append(w.args, w.ends[b][start:start+size])
		}
	}
	if s.kernel == nil {
		copy(w.args[1], w.args[0])
	} else {
		s.kernel.Apply(w.args)
	}
}

// release returns the workspace to the pool, without keeping the caller's buffers alive.
func (w *workspace) release() {
	clear(w.ends)
	workspaces.Put(w)
}
