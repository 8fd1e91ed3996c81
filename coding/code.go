// Package coding holds the erasure codes and plans their encoding, degraded
// reads and repairs. It does no I/O.
//
// A code is data: a system of small linear checks over symbols, the symbol that
// each sub-chunk stores, and the messages of its cooperative repair. A party
// that knows some symbols derives others through the checks, which yields a
// graph of linear combinations. That graph is compiled to a Plan, and one
// executor runs every Plan. docs/dev/codes.md defines the matrices.
package coding

import (
	"slices"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"
)

// A family is what sets one kind of code apart from the others.
type family interface {
	// symbolAt returns the symbol that a sub-chunk stores.
	symbolAt(Sub) symbol
	// protocol returns the cooperative repair of lost, or nil if there is none.
	// At least K shards are available, and none of those is lost.
	protocol(lost, available Set) *protocol
}

// Code plans the work on stripes of one Spec. It is safe for concurrent use.
type Code struct {
	spec    Spec
	alpha   int
	family  family
	system  *system
	sources []Sub
	encode  func() *Plan
}

const cachedCodes = 64

var codes = must(lru.New[Spec, *Code](cachedCodes))

// New returns the code that spec names. Repeated calls are cheap.
func New(spec Spec) (*Code, error) {
	if c, ok := codes.Get(spec); ok {
		return c, nil
	}
	if err := spec.Validate(); err != nil {
		return nil, err
	}
	c := newCode(spec)
	codes.Add(spec, c)
	return c, nil
}

func newCode(spec Spec) *Code {
	c := &Code{spec: spec, alpha: spec.Alpha(), system: new(system)}
	switch spec.Kind {
	case RS:
		c.family = newRS(spec, c.system)
	case MSCR:
		c.family = newMSCR(spec, c.system)
	case MBCR:
		c.family = newMBCR(spec, c.system)
	case Clay:
		c.family = newClay(spec, c.system)
	}
	c.sources = c.basis(firstShards(spec.K))
	c.encode = sync.OnceValue(c.planEncode)
	return c
}

// Source returns where source sub-chunk i lies, for 0 ≤ i < Sources. The
// sources fill the first Sources/K sub-chunks of each of the first K shards, in order.
func (c *Code) Source(i int) Sub { return c.sources[i] }

func (c *Code) isSource(s Sub) bool {
	return s.Shard < c.spec.K && s.Index < len(c.sources)/c.spec.K
}

// subs returns every sub-chunk of the shards, in order.
func (c *Code) subs(shards Set) []Sub {
	subs := make([]Sub, 0, shards.Len()*c.alpha)
	for _, shard := range shards.list() {
		for index := range c.alpha {
			subs = append(subs, Sub{shard, index})
		}
	}
	return subs
}

// basis returns just enough sub-chunks of K shards to determine the stripe.
func (c *Code) basis(shards Set) []Sub {
	if f, ok := c.family.(*mbcr); ok {
		return f.basis(shards)
	}
	return c.subs(shards)
}

// Encode returns the plan whose inputs are the sources, in order, and whose
// outputs are all other sub-chunks, by shard and then index.
func (c *Code) Encode() *Plan { return c.encode() }

func (c *Code) planEncode() *Plan {
	outputs := slices.DeleteFunc(c.subs(firstShards(c.spec.N)), c.isSource)
	if len(outputs) == 0 { // deriving would leave out the inputs, as nothing needs them
		return &Plan{inputs: c.sources}
	}
	return c.derive(c.sources, outputs).compile()
}

// must unwraps a result whose error only a bug in this package can cause.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
