// Package sketch checks shards against each other without moving them. It does no I/O.
//
// The codes are linear in each byte column, so the same combinations of the columns
// of every sub-chunk form a stripe of the same code, a few bytes wide. Whatever does
// not belong to the codeword shows there too, unless the combinations happen to miss it.
package sketch

import (
	"bytes"
	"math/rand/v2"
	"slices"

	"crfs/blockstore/internal/format"
	"crfs/coding"
	"crfs/gf256"
	"crfs/internal/disk"
)

// Size is the length of a symbol's sketch, and how many random combinations each fold keeps.
// A fold misses a difference with a chance of 256^-Size, and five of them with less than 2^-61.
const Size = 8

// widths are those of the rows that are combined by each fold after the first, which combines pages.
var widths = [...]int{512, 64, 8, 1}

// A Seed names a challenge. It must be drawn after the shards to be checked are fixed.
type Seed [32]byte

// A Sketch is Size bytes for each of some symbols, such as a shard's sub-chunks.
type Sketch []byte

// Symbol returns the part that stands for one symbol.
func (s Sketch) Symbol(i int) []byte { return s[i*Size:][:Size] }

// Symbols returns all parts. They share the sketch's memory.
func (s Sketch) Symbols() [][]byte { return slices.Collect(slices.Chunk([]byte(s), Size)) }

// Of returns the sketch of symbols of so many pages each, which follow each other in runs of whole pages.
// The pages' checksums play no part.
func Of(seed Seed, pages int, runs ...[]byte) Sketch {
	f := newFolder(seed, pages)
	var s Sketch
	page := 0
	for _, run := range runs {
		for row := range slices.Chunk(run, disk.PageSize) {
			fold(f.rows[0], f.weights[0][page*Size:], row)
			page++
			if page == pages {
				s, page = append(s, f.finish()...), 0
			}
		}
	}
	return s
}

// A folder holds the weights of each fold, and the Size rows that it gives.
type folder struct{ weights, rows [1 + len(widths)][]byte }

func newFolder(seed Seed, pages int) *folder {
	f, random := new(folder), rand.NewChaCha8(seed)
	f.weights[0], f.rows[0] = make([]byte, pages*Size), make([]byte, Size*disk.PageSize)
	for i, width := range widths {
		f.weights[i+1], f.rows[i+1] = make([]byte, len(f.rows[i])/width*Size), make([]byte, Size*width)
	}
	for _, weights := range f.weights {
		_, _ = random.Read(weights) // never fails
	}
	return f
}

// fold adds a multiple of row to each of the Size rows in sums.
func fold(sums, weights, row []byte) {
	for i, weight := range weights[:Size] {
		gf256.AddMultiple(sums[i*len(row):], weight, row)
	}
}

// finish returns the sketch of the symbol whose pages have been folded, and makes ready for the next.
func (f *folder) finish() []byte {
	for page := range slices.Chunk(f.rows[0], disk.PageSize) {
		clear(page[format.PayloadSize:])
	}
	for i, width := range widths {
		clear(f.rows[i+1])
		for row := range len(f.rows[i]) / width {
			fold(f.rows[i+1], f.weights[i+1][row*Size:], f.rows[i][row*width:][:width])
		}
	}
	clear(f.rows[0])
	return f.rows[len(widths)]
}

// Codeword takes the sketches of a stripe's shards, with nil for those that have none. It returns
// the sketches of all shards, or nil if the given ones are too few or contradict each other.
func Codeword(spec coding.Spec, given []Sketch) []Sketch {
	code, err := coding.New(spec)
	if err != nil {
		return nil
	}
	var known coding.Set
	whole := make([]Sketch, spec.N)
	for shard := range whole {
		whole[shard] = make(Sketch, spec.Alpha()*Size)
		if given[shard] != nil {
			known = known.With(shard)
		}
	}
	decode, err := code.Read(code.Encode().Inputs(), known)
	if err != nil {
		return nil
	}
	decode.Run(pick(given, decode.Inputs()), pick(whole, decode.Outputs()))
	code.Encode().Run(pick(whole, code.Encode().Inputs()), pick(whole, code.Encode().Outputs()))
	for shard := range whole {
		if known.Has(shard) && !bytes.Equal(given[shard], whole[shard]) {
			return nil
		}
	}
	return whole
}

func pick(shards []Sketch, subs []coding.Sub) [][]byte {
	symbols := make([][]byte, len(subs))
	for i, sub := range subs {
		symbols[i] = shards[sub.Shard].Symbol(sub.Index)
	}
	return symbols
}
