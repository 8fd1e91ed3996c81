package coding

import "crfs/gf256"

// rs is a Reed-Solomon code: one check over whole shards.
type rs struct {
	shards []symbol
}

func newRS(spec Spec, sys *system) *rs {
	f := &rs{shards: sys.newTable(1, spec.N)[0]}
	if spec.Tolerance() > 0 {
		sys.require(reedSolomon(spec.K, spec.Tolerance()), f.shards...)
	}
	return f
}

// reedSolomon returns the MDS code whose parity is a Cauchy matrix, scaled so
// that its first row and column are ones: m = 1 is XOR, and k = 1 is a mirror.
func reedSolomon(k, m int) *localCode {
	return systematic(gf256.NewMatrix(m, k, func(j, i int) byte {
		above := gf256.Mul(byte(k^i), byte(k+j))
		below := gf256.Mul(byte((k+j)^i), byte(k))
		return gf256.Mul(above, gf256.Inv(below))
	}), true)
}

func (f *rs) symbolAt(s Sub) symbol { return f.shards[s.Shard] }

func (*rs) protocol(_, _ Set) *protocol { return nil }
