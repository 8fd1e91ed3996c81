package coding

// clayGamma is the weight of a sub-chunk's partner in an uncoupled symbol.
const clayGamma = 2

// clay is the coupled-layer code of Vajha et al. (FAST 2018). Its nodes stand
// in groups of m, with all-zero nodes between the data and the parity to fill
// the groups up. A layer's number has one digit for each group, which points at
// one of its nodes. Each layer of uncoupled symbols is a Reed-Solomon word.
type clay struct {
	spec      Spec
	system    *system
	m         int
	nodes     int
	coupled   table // by layer, then node: what is stored
	uncoupled table
}

func newClay(spec Spec, sys *system) *clay {
	m := spec.Tolerance()
	f := &clay{spec: spec, system: sys, m: m, nodes: (spec.N + m - 1) / m * m}
	f.coupled = sys.newTable(spec.Alpha(), f.nodes)
	f.uncoupled = sys.newTable(spec.Alpha(), f.nodes)
	pair, layer := coupling(1, clayGamma), reedSolomon(f.nodes-m, m)
	for z := range f.coupled {
		for node := range f.nodes {
			switch other, otherZ := f.partner(node, z); {
			case other == node:
				f.uncoupled[z][node] = f.coupled[z][node]
			case other > node:
				sys.require(pair, f.coupled[z][node], f.coupled[otherZ][other], f.uncoupled[z][node], f.uncoupled[otherZ][other])
			}
		}
		sys.require(layer, f.uncoupled[z]...)
		sys.zeros = append(sys.zeros, f.coupled[z][spec.K:f.nodes-m]...)
	}
	return f
}

func (f *clay) node(shard int) int {
	if shard < f.spec.K {
		return shard
	}
	return shard + f.nodes - f.spec.N
}

// partner returns the node that layer z points at in node's group, and the
// layer that points at node instead. A node that is pointed at is its own partner.
func (f *clay) partner(node, z int) (other, otherZ int) {
	group, x := node/f.m, node%f.m
	weight := len(f.coupled) / f.m
	for range group {
		weight /= f.m
	}
	digit := z / weight % f.m
	return group*f.m + digit, z + (x-digit)*weight
}

func (f *clay) symbolAt(s Sub) symbol { return f.coupled[s.Index][f.node(s.Shard)] }

// protocol needs all absent shards to be in one group. Each newcomer downloads
// the layers that point at it, and passes on the others' uncoupled symbols in those.
func (f *clay) protocol(_, available Set) *protocol {
	newcomers := (firstShards(f.spec.N) &^ available).list()
	if f.node(newcomers[0])/f.m != f.node(newcomers[len(newcomers)-1])/f.m {
		return nil
	}
	pr := &protocol{system: f.system}
	for _, newcomer := range newcomers {
		for z := range f.coupled {
			if other, _ := f.partner(f.node(newcomer), z); other == f.node(newcomer) {
				f.addLayer(pr, newcomer, z, available)
			}
		}
	}
	return pr
}

func (f *clay) addLayer(pr *protocol, newcomer, z int, available Set) {
	for shard := range f.spec.N {
		if available.Has(shard) {
			pr.downloads = append(pr.downloads, message{shard, newcomer, f.coupled[z][f.node(shard)]})
		} else if shard != newcomer {
			pr.exchanges = append(pr.exchanges, message{newcomer, shard, f.uncoupled[z][f.node(shard)]})
		}
	}
}
