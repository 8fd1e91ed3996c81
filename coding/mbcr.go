package coding

import (
	"slices"

	"crfs/gf256"
)

// mbcr is the minimum-bandwidth code of Shum and Chen, section 3, stored as
// evaluations of its bilinear form: G(i,j) = u_iᵀ·M·v_j, with Vandermonde
// vectors at the points 0 to n-1. Shard i holds enough of row i and of column i
// of G to determine both.
type mbcr struct {
	spec   Spec
	system *system
	g      table
}

func newMBCR(spec Spec, sys *system) *mbcr {
	n, k, d := spec.N, spec.K, spec.D
	f := &mbcr{spec: spec, system: sys, g: sys.newTable(n, n)}
	// The last d-k entries of each M·v_j. M's block of zeros leaves them only k
	// dimensions across j, which is why k shards are enough to decode.
	high := sys.newTable(d-k, n)
	row, column, highRow := vandermonde(n, d+spec.T), vandermonde(n, d), vandermonde(n, k)
	column.generator, column.mds = append(column.generator, gf256.Identity(d)[k:]...), d == k
	for i := range n {
		sys.require(row, f.g[i]...)
		sys.require(column, slices.Concat(f.g.column(i), high.column(i))...)
	}
	for _, symbols := range high {
		sys.require(highRow, symbols...)
	}
	return f
}

// vandermonde returns the code of a polynomial's values at the points 0 to n-1.
func vandermonde(n, dimension int) *localCode {
	return &localCode{mds: true, generator: gf256.NewMatrix(n, dimension, func(point, exponent int) byte {
		power := byte(1)
		for range exponent {
			power = gf256.Mul(power, byte(point))
		}
		return power
	})}
}

// cell returns the entry of G that a sub-chunk stores: first d+t of the shard's
// row, then d-1 of its column. The first k shards start their columns at row k,
// which puts all their sources in front.
func (f *mbcr) cell(s Sub) (row, column int) {
	n, d, i := f.spec.N, f.spec.D, s.Shard
	c := s.Index - (d + f.spec.T)
	if c < 0 {
		return i, (i + s.Index) % n
	}
	below := 1 + (c+max(0, f.spec.K-1-i))%(d-1)
	return (i + below) % n, i
}

func (f *mbcr) symbolAt(s Sub) symbol {
	row, column := f.cell(s)
	return f.g[row][column]
}

// basis takes from each of k shards its row, and the d-k entries of its column
// that the k rows leave open.
func (f *mbcr) basis(shards Set) []Sub {
	subs := make([]Sub, 0, f.spec.Sources())
	for _, shard := range shards.list() {
		end := len(subs) + f.spec.Sources()/f.spec.K
		for s := (Sub{shard, 0}); len(subs) < end; s.Index++ {
			if row, _ := f.cell(s); row == shard || !shards.Has(row) {
				subs = append(subs, s)
			}
		}
	}
	return subs
}

// protocol needs at most t lost shards and at least d available ones.
func (f *mbcr) protocol(lost, available Set) *protocol {
	if lost.Len() > f.spec.T || available.Len() < f.spec.D {
		return nil
	}
	// A row takes d+t shards; where survivors are too few, stand-ins make up the number.
	short := max(0, f.spec.D+f.spec.T-lost.Len()-available.Len())
	newcomers := lost | (firstShards(f.spec.N) &^ lost &^ available).lowest(short)
	return f.protocolWith(newcomers, func(newcomer int) []int { return f.nearest(newcomer, available) })
}

// nearest lists the available shards backwards from a newcomer. The nearer a
// helper, the more of what it must send is stored as it is.
func (f *mbcr) nearest(newcomer int, available Set) []int {
	var shards []int
	for back := 1; back < f.spec.N; back++ {
		if shard := (newcomer + f.spec.N - back) % f.spec.N; available.Has(shard) {
			shards = append(shards, shard)
		}
	}
	return shards
}

// protocolWith lets each newcomer choose its survivors. The first d are its
// helpers. With fewer than t newcomers, the next ones send what the missing
// newcomers would have sent in the second phase.
func (f *mbcr) protocolWith(newcomers Set, survivors func(newcomer int) []int) *protocol {
	pr := &protocol{system: f.system}
	for _, i := range newcomers.list() {
		for rank, j := range survivors(i)[:f.spec.D+f.spec.T-newcomers.Len()] {
			pr.downloads = append(pr.downloads, message{j, i, f.g[i][j]})
			if rank < f.spec.D {
				pr.downloads = append(pr.downloads, message{j, i, f.g[j][i]})
			}
		}
		for _, other := range newcomers.Without(i).list() {
			pr.exchanges = append(pr.exchanges, message{i, other, f.g[other][i]})
		}
	}
	return pr
}
