package coding

import (
	"slices"

	"crfs/gf256"
)

// A pairMember is one newcomer of a mixed pair. The vectors give its symbols in
// terms of the k² sources.
type pairMember struct {
	shard           int
	received        []symbol
	receivedVectors gf256.Matrix
	shardVectors    gf256.Matrix
}

// mixedPair repairs one data and one parity shard. The downloads are those of a
// one-sided repair. The two exchanged symbols are found by linear algebra.
func (f *mscr) mixedPair(data, parity int, available Set) *protocol {
	// The checks of either view cannot finish this repair, so it brings its own.
	pr := &protocol{system: f.repair.clone()}
	var pair [2]pairMember
	for i, shard := range [...]int{data, parity} {
		downloads := f.downloads(shard, available)
		pr.downloads = append(pr.downloads, downloads...)
		pair[i] = f.newPairMember(shard, downloads)
	}
	f.addExchange(pr, pair[0], pair[1])
	f.addExchange(pr, pair[1], pair[0])
	return pr
}

func (f *mscr) newPairMember(shard int, downloads []message) pairMember {
	m := pairMember{shard: shard, shardVectors: f.vectors(shard)}
	// The paper's u_i or v_j.
	direction := make([]byte, f.k)
	if shard < f.k {
		direction[shard] = 1
	} else {
		for r := range direction {
			direction[r] = f.p[r][shard-f.k]
		}
	}
	for _, d := range downloads {
		m.received = append(m.received, d.symbol)
		m.receivedVectors = append(m.receivedVectors, f.vectors(d.from).Combine(direction))
	}
	return m
}

// vectors returns a shard's sub-chunks in terms of the sources.
func (f *mscr) vectors(shard int) gf256.Matrix {
	k := f.k
	return gf256.NewMatrix(k, k*k, func(r, source int) (weight byte) {
		dataShard, index := source/k, source%k
		if shard < k {
			if dataShard == shard && index == r {
				return 1
			}
			return 0
		}
		if dataShard == r {
			weight ^= gf256.Mul(mscrA, f.p[index][shard-k])
		}
		if index == r {
			weight ^= gf256.Mul(mscrE, f.p[dataShard][shard-k])
		}
		return weight
	})
}

// addExchange adds the one message that completes the receiver's shard, a check
// by which the sender computes it, and a check by which the receiver uses it.
func (f *mscr) addExchange(pr *protocol, sender, receiver pairMember) {
	weights := missingSymbol(sender, receiver)
	exchanged := pr.system.newSymbol()
	pr.exchanges = append(pr.exchanges, message{sender.shard, receiver.shard, exchanged})
	pr.system.require(systematic(gf256.Matrix{weights}, false), slices.Concat(sender.received, []symbol{exchanged})...)

	known := spanOf(receiver.receivedVectors, gf256.Matrix{sender.receivedVectors.Combine(weights)})
	rebuild := make(gf256.Matrix, f.k)
	for r, vector := range receiver.shardVectors {
		rebuild[r] = express(known, vector)
	}
	pr.system.require(systematic(rebuild, false),
		slices.Concat(receiver.received, []symbol{exchanged}, f.primal.shards.column(receiver.shard))...)
}

// missingSymbol returns the weights of a combination of the sender's downloads
// that is new to the receiver, yet lies in the span of its downloads and its shard.
func missingSymbol(sender, receiver pairMember) []byte {
	known := spanOf(receiver.receivedVectors)
	goal := spanOf(receiver.receivedVectors, receiver.shardVectors)
	var outside []int // the sender's downloads that have extended goal's basis
	for i, vector := range sender.receivedVectors {
		if goal.Add(vector) {
			outside = append(outside, i)
			continue
		}
		// Cancel the part of this download that lies outside the goal.
		parts := express(goal, vector)
		weights := make([]byte, len(sender.receivedVectors))
		weights[i] = 1
		for j, w := range parts[len(parts)-len(outside):] {
			weights[outside[j]] = w
		}
		if _, old := known.Express(sender.receivedVectors.Combine(weights)); !old {
			return weights
		}
	}
	panic("coding: a mixed pair has no symbol to exchange")
}

func spanOf(matrices ...gf256.Matrix) *gf256.Span {
	span := new(gf256.Span)
	for _, vector := range slices.Concat(matrices...) {
		span.Add(vector)
	}
	return span
}

// express is for vectors that are in the span by construction.
func express(span *gf256.Span, vector []byte) []byte {
	weights, ok := span.Express(vector)
	if !ok {
		panic("coding: a mixed pair cannot be repaired")
	}
	return weights
}
