package fs

import (
	"fmt"
	"strconv"
	"testing"
)

// The time and the bytes allocated for one call should hardly grow from the smaller size to the larger.
var benchSizes = []int{10_000, 1_000_000}

func BenchmarkListPartOfADirectory(b *testing.B) {
	for _, size := range benchSizes {
		b.Run(fmt.Sprint("entries=", size), func(b *testing.B) {
			r := newRig(b, Options{}, 4<<30)
			for i := range size {
				r.make(Root, strconv.Itoa(i), regular)
			}
			b.ReportAllocs()
			for b.Loop() {
				r.must(second(r.ReadDir(Root, uint64(r.rng.IntN(size-100)), 100)))
			}
		})
	}
}

func BenchmarkReadPartOfAFragmentedFile(b *testing.B) {
	for _, size := range benchSizes {
		b.Run(fmt.Sprint("extents=", size), func(b *testing.B) {
			r := newRig(b, Options{}, 4<<30)
			id, buf := r.fragmented("f", size), make([]byte, 2)
			r.must(r.Sync())
			b.ReportAllocs()
			for b.Loop() {
				r.must(second(r.Read(id, int64(2*r.rng.IntN(size)), buf)))
			}
		})
	}
}
