package coding

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// ErrTooFew means that fewer than K shards are available.
var ErrTooFew = errors.New("too few shards")

// Method says how to repair.
type Method uint8

// The methods of repair.
const (
	Auto        Method = iota // whichever reads less; cooperative on a tie
	Cooperative               // cooperative where the code can, else decoding
	Decode                    // always decoding
)

var methodNames = [...]string{Auto: "auto", Cooperative: "cooperative", Decode: "decode"}

// String returns the name that ParseMethod accepts.
func (m Method) String() string {
	if m > Decode {
		return fmt.Sprintf("method(%d)", uint8(m))
	}
	return methodNames[m]
}

// ParseMethod returns the method with the given name, in any case.
func ParseMethod(name string) (Method, error) {
	for m := Auto; m <= Decode; m++ {
		if strings.EqualFold(name, m.String()) {
			return m, nil
		}
	}
	return 0, fmt.Errorf("unknown repair method %q: choose one of %s", name, strings.Join(methodNames[:], ", "))
}

// Read returns a plan whose outputs are want, in that order. Its inputs are as
// few sub-chunks of the available shards as the planner finds, and among equally
// few, those with the most sources. It wraps ErrTooFew below K available shards.
func (c *Code) Read(want []Sub, available Set) (*Plan, error) {
	available &= firstShards(c.spec.N)
	key := planKey{spec: c.spec, available: available, read: true, want: hashSubs(want)}
	if p, ok := plans.get(key); ok && slices.Equal(p.outputs, want) {
		return p, nil
	}
	for _, s := range want {
		if s.Shard < 0 || s.Shard >= c.spec.N || s.Index < 0 || s.Index >= c.alpha {
			return nil, fmt.Errorf("%v has no sub-chunk %d of shard %d", c.spec, s.Index, s.Shard)
		}
	}
	if err := c.enough(available); err != nil {
		return nil, err
	}
	p := c.planRead(slices.Clone(want), available)
	plans.add(key, p)
	return p, nil
}

func (c *Code) planRead(want []Sub, available Set) *Plan {
	// Plain decoding bounds the reads, a free choice among all sub-chunks is best
	// for a few outputs, and part of a repair is best for most of a shard.
	drafts := []*draft{c.decode(available, want), c.derive(c.subs(available), want)}
	if lost := shardsOf(want); lost != 0 && lost&available == 0 {
		if pr := c.family.protocol(lost, available); pr != nil {
			drafts = append(drafts, c.cooperate(pr, want))
		}
	}
	p := slices.MinFunc(drafts, func(a, b *draft) int {
		return cmp.Or(cmp.Compare(len(a.inputs), len(b.inputs)), cmp.Compare(c.sourcesRead(b), c.sourcesRead(a)))
	}).compile()
	p.cooperative, p.traffic = false, 0
	return p
}

func shardsOf(subs []Sub) (shards Set) {
	for _, s := range subs {
		shards = shards.With(s.Shard)
	}
	return shards
}

func (c *Code) sourcesRead(d *draft) (n int) {
	for _, s := range d.inputs {
		if c.isSource(s) {
			n++
		}
	}
	return n
}

// Repair returns a plan whose outputs are all sub-chunks of the lost shards, by
// shard and then index. It reads only shards that are available and not lost,
// and wraps ErrTooFew if there are fewer than K of those.
func (c *Code) Repair(lost, available Set, m Method) (*Plan, error) {
	all := firstShards(c.spec.N)
	available &= all &^ lost
	key := planKey{spec: c.spec, lost: lost, available: available, method: m}
	if p, ok := plans.get(key); ok {
		return p, nil
	}
	if beyond := lost &^ all; beyond != 0 {
		return nil, fmt.Errorf("%v has no shard %d", c.spec, beyond.list()[0])
	}
	if m > Decode {
		return nil, fmt.Errorf("unknown repair %v", m)
	}
	if err := c.enough(available); err != nil {
		return nil, err
	}
	p := c.draftRepair(lost, available, m).compile()
	plans.add(key, p)
	return p, nil
}

func (c *Code) draftRepair(lost, available Set, m Method) *draft {
	outputs := c.subs(lost)
	decoding := c.decode(available, outputs)
	// One newcomer receives all that is read, decodes, and sends the others their shards.
	decoding.traffic = len(decoding.inputs) + max(0, len(outputs)-c.alpha)
	if m == Decode || lost == 0 {
		return decoding
	}
	pr := c.family.protocol(lost, available)
	if pr == nil {
		return decoding
	}
	cooperation := c.cooperate(pr, outputs)
	if m == Auto && len(decoding.inputs) < len(cooperation.inputs) {
		return decoding
	}
	return cooperation
}

func (c *Code) enough(available Set) error {
	if available.Len() < c.spec.K {
		return fmt.Errorf("%w: %v needs %d and has %d", ErrTooFew, c.spec, c.spec.K, available.Len())
	}
	return nil
}

// decode computes outputs from K shards: the lowest, as those hold the sources.
func (c *Code) decode(available Set, outputs []Sub) *draft {
	return c.derive(c.basis(available.lowest(c.spec.K)), outputs)
}

// derive computes outputs in one place that can read any of readable.
func (c *Code) derive(readable, outputs []Sub) *draft {
	g := newGraph()
	decoder := c.reader(g, c.system, readable)
	results := make([]value, len(outputs))
	for i, s := range outputs {
		results[i] = decoder.compute(c.family.symbolAt(s))
	}
	return newDraft(g, outputs, results)
}

// reader returns a party that knows the sorted sub-chunks subs and nothing else.
func (c *Code) reader(g *graph, sys *system, subs []Sub) *party {
	p := newParty(g, sys)
	g.nodes = slices.Grow(g.nodes, len(subs))
	for _, s := range subs {
		if c.isSource(s) {
			p.learn(c.family.symbolAt(s), g.read(s), sourceCost)
		}
	}
	for _, s := range subs {
		if !c.isSource(s) {
			p.learn(c.family.symbolAt(s), g.read(s), parityCost)
		}
	}
	return p
}
