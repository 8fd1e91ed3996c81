package coding

import (
	"cmp"
	"math/bits"
)

// Set is a set of shards: bit i stands for shard i.
type Set uint32

// Has reports whether shard i is in s.
func (s Set) Has(i int) bool { return s>>uint(i)&1 != 0 }

// With returns s with shard i.
func (s Set) With(i int) Set { return s | 1<<uint(i) }

// Without returns s without shard i.
func (s Set) Without(i int) Set { return s &^ (1 << uint(i)) }

// Len returns the number of shards in s.
func (s Set) Len() int { return bits.OnesCount32(uint32(s)) }

// firstShards returns the shards 0 to n-1.
func firstShards(n int) Set { return Set(uint64(1)<<n - 1) }

// list returns the shards in ascending order.
func (s Set) list() []int {
	shards := make([]int, 0, s.Len())
	for ; s != 0; s &= s - 1 {
		shards = append(shards, bits.TrailingZeros32(uint32(s)))
	}
	return shards
}

// lowest returns the n lowest shards of s.
func (s Set) lowest(n int) Set {
	for s.Len() > n {
		s = s.Without(bits.Len32(uint32(s)) - 1)
	}
	return s
}

// Sub names a sub-chunk: one of the α equal parts of a shard.
type Sub struct{ Shard, Index int }

func compareSubs(a, b Sub) int {
	return cmp.Or(cmp.Compare(a.Shard, b.Shard), cmp.Compare(a.Index, b.Index))
}
