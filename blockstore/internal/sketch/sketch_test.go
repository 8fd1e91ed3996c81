package sketch

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"crfs/blockstore/internal/format"
	"crfs/coding"
	"crfs/internal/disk"
)

const pages = 3

// encoded returns the shards of a stripe, with anything where the checksums go.
func encoded(t *testing.T, spec coding.Spec) [][]byte {
	t.Helper()
	code, err := coding.New(spec)
	if err != nil {
		t.Fatal(err)
	}
	random, shards := rand.NewChaCha8([32]byte{}), make([][]byte, spec.N)
	for i := range shards {
		shards[i] = make([]byte, spec.Alpha()*pages*disk.PageSize)
		_, _ = random.Read(shards[i])
	}
	cut := func(subs []coding.Sub) (buffers [][]byte) {
		for _, sub := range subs {
			buffers = append(buffers, shards[sub.Shard][sub.Index*pages*disk.PageSize:][:pages*disk.PageSize])
		}
		return buffers
	}
	code.Encode().Run(cut(code.Encode().Inputs()), cut(code.Encode().Outputs()))
	for _, shard := range shards {
		format.PageKey(random.Uint64()).Sign(shard, 1)
	}
	return shards
}

func TestTheSketchesOfAStripeAreACodeword(t *testing.T) {
	for _, spec := range []coding.Spec{
		{Kind: coding.RS, N: 5, K: 3}, {Kind: coding.MSCR, N: 8, K: 4}, {Kind: coding.MBCR, N: 6, K: 3, D: 4, T: 2}, {Kind: coding.Clay, N: 5, K: 3},
	} {
		var all []Sketch
		for _, shard := range encoded(t, spec) {
			all = append(all, Of(Seed{1}, pages, shard))
		}
		for lost := range spec.N {
			given := slices.Clone(all)
			given[lost] = nil
			if whole := Codeword(spec, given); whole == nil || !bytes.Equal(whole[lost], all[lost]) {
				t.Fatalf("%v: the others do not give the sketch of shard %d", spec, lost)
			}
			wrong := (lost + 1) % spec.N
			given[wrong] = slices.Clone(all[wrong])
			given[wrong][len(given[wrong])-1] ^= 1
			if Codeword(spec, given) != nil {
				t.Fatalf("%v: a wrong shard %d passes without shard %d", spec, wrong, lost)
			}
		}
		clear(all[spec.K-1:])
		if Codeword(spec, all) != nil {
			t.Errorf("%v: too few shards give a codeword", spec)
		}
	}
}

func TestEveryByteOfAPayloadCounts(t *testing.T) {
	symbol := make([]byte, pages*disk.PageSize)
	for at := 0; at < len(symbol); at += 7 {
		symbol[at] = 1
		shown := !bytes.Equal(Of(Seed{2}, pages, symbol), make([]byte, Size))
		if shown != (at%disk.PageSize < format.PayloadSize) {
			t.Fatalf("byte %d shows: %t", at, shown)
		}
		symbol[at] = 0
	}
}

// A sum with fixed weights would miss the same change in two places.
func TestTheSketchDependsOnTheSeedAndNotOnTheRuns(t *testing.T) {
	symbols := make([]byte, 2*pages*disk.PageSize)
	symbols[5], symbols[disk.PageSize+5] = 9, 9
	seen := map[string]bool{string(make([]byte, 2*Size)): true}
	for i := range 200 {
		s := Of(Seed{byte(i)}, pages, symbols)
		if seen[string(s)] || !bytes.Equal(s, Of(Seed{byte(i)}, pages, slices.Collect(slices.Chunk(symbols, 2*disk.PageSize))...)) {
			t.Fatalf("seed %d gives %x", i, s)
		}
		seen[string(s)] = true
	}
}

func BenchmarkOf(b *testing.B) {
	shard := make([]byte, format.DefaultShardPages*disk.PageSize)
	b.SetBytes(int64(len(shard)))
	for b.Loop() {
		Of(Seed{}, format.DefaultShardPages/8, shard)
	}
}
