package index

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"testing"
)

func TestReadsFromBadgerSeeEachFlush(t *testing.T) {
	x, _, err := Open(t.TempDir())
	must(t, err)
	rng, want := rand.New(rand.NewPCG(5, 6)), map[string]string{}
	for round := range 8 {
		// Entries near the limit make the largest pages.
		for range 100 {
			key, value := fmt.Sprint(rng.IntN(300)), bytes.Repeat([]byte{byte(round)}, []int{9, maxValue - rng.IntN(99)}[rng.IntN(2)])
			x.Put([]byte(key), value)
			want[key] = string(value)
		}
		must(t, x.FlushNow([]byte("stamp")))
		x.tree.clean.Purge()
		if !maps.Equal(contents(x), want) {
			t.Fatalf("round %d: the contents differ (%v)", round, x.Err())
		}
	}
	must(t, x.Close())
}

func FuzzPackedPage(f *testing.F) {
	f.Add(pack([]byte("\x00\x00\x01k\x01v")))
	f.Add(pack(make([]byte, maxPage+1)))
	f.Fuzz(func(t *testing.T, packed []byte) {
		if data, _ := unpack(packed); len(data) > maxPage {
			t.Fatalf("unpacked %d bytes", len(data))
		}
	})
}
