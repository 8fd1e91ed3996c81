package blocks

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/klauspost/compress/zstd"

	"crfs/blockstore/internal/format"
	"crfs/coding"
	"crfs/internal/crypt"
	"crfs/internal/disk"
)

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func text(size int) []byte {
	var b bytes.Buffer
	for i := 0; b.Len() < size; i++ {
		fmt.Fprintf(&b, "line %d of a planted text\n", i*i)
	}
	return b.Bytes()[:size]
}

func slab(length int) []byte {
	return bytes.Repeat([]byte{0xee}, (length/format.SealedPayload+1)*disk.PageSize)
}

func inPages(data []byte) []byte {
	w := pageWriter{pages: slab(len(data)), payload: payloadSize}
	w.write(data)
	return w.pages
}

func encode(e Encoder, data []byte) Encoded {
	e.Slab = func() []byte { return slab(len(data)) }
	return e.Encode(inPages(data), len(data))
}

func packedBytes(t testing.TB, key *crypt.StripeKey, e Encoded) []byte {
	packed := make([]byte, e.Packed)
	if err := CopyOut(packed, key, e.Pages, 0); err != nil {
		t.Fatal(err)
	}
	return packed
}

func fetcher(packed []byte) func(int, []byte) error {
	return func(off int, dst []byte) error {
		copy(dst, packed[off:][:len(dst)])
		return nil
	}
}

func TestEverySpanComesBack(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for round := range 16 {
		data := text(1 + random.IntN(3*BlockSize))
		for range random.IntN(5) {
			data = append(append(noise(byte(round), random.IntN(3*BlockSize)), data...), make([]byte, random.IntN(BlockSize))...)
		}
		e := Encoder{Compress: true}
		if round%2 == 0 {
			e.Key = crypt.NewKey(crypt.Cipher(1+round/2%2)).Stripe(1, [16]byte{})
		}
		out := encode(e, data)
		if e.Key != nil && bytes.Contains(out.Pages, []byte("planted")) {
			t.Fatalf("round %d: the text shows", round)
		}
		packed := packedBytes(t, e.Key, out)
		m, err := NewMap(out.Table, len(data), out.Packed)
		if cut := len(data) / 3; err != nil || m.Share(0, cut)+m.Share(cut, len(data)-cut) != out.Packed {
			t.Fatalf("round %d: %v, or the shares do not add up", round, err)
		}
		u := NewUnpacker()
		for range 50 {
			off := random.IntN(len(data))
			got := make([]byte, 1+random.IntN(len(data)-off))
			from, to := m.Packed(off, len(got))
			err := u.Read(1, m, off, got, func(at int, dst []byte) error {
				if at < from || at+len(dst) > to {
					t.Errorf("round %d: fetched %d+%d, outside %d to %d", round, at, len(dst), from, to)
				}
				return fetcher(packed)(at, dst)
			})
			if err != nil || !bytes.Equal(got, data[off:off+len(got)]) {
				t.Fatalf("round %d: %d+%d is wrong: %v", round, off, len(got), err)
			}
		}
	}
}

func TestNoiseIsFoundBySamplingAndNotCopied(t *testing.T) {
	data := noise(1, 100*BlockSize)
	if out := encode(Encoder{Compress: true}, data); out.Pages != nil || out.Table != nil {
		t.Error("noise was packed")
	}
	pages, missed := inPages(data), 0
	for off := 0; off < len(data); off += BlockSize {
		if !looksRandom(pages, off, off+BlockSize) {
			missed++
		}
	}
	if missed > 0 {
		t.Errorf("%d of 100 blocks of noise would be tried", missed)
	}
	if out := encode(Encoder{Compress: true}, bytes.Repeat(data[:1000], 1000)); out.Packed > 50_000 {
		t.Errorf("noise that repeats was packed to %d bytes", out.Packed)
	}
	copy(data[5*BlockSize+9000:], text(BlockSize/4))
	if out := encode(Encoder{Compress: true}, data); out.Table == nil {
		t.Error("a block with a quarter of text was taken for noise")
	}
}

func TestReadersShareABlockButNotAFailure(t *testing.T) {
	data := text(4 * BlockSize)
	out := encode(Encoder{Compress: true}, data)
	packed, u := packedBytes(t, nil, out), NewUnpacker()
	m, _ := NewMap(out.Table, len(data), out.Packed)
	broken := errors.New("broken")
	if err := u.Read(1, m, 10, make([]byte, 10), func(int, []byte) error { return broken }); !errors.Is(err, broken) {
		t.Fatalf("got %v", err)
	}
	var fetched atomic.Int64
	var readers sync.WaitGroup
	for off := 0; off < len(data); off += 5000 {
		readers.Go(func() {
			got := make([]byte, min(5000, len(data)-off))
			err := u.Read(1, m, off, got, func(at int, dst []byte) error {
				fetched.Add(int64(len(dst)))
				return fetcher(packed)(at, dst)
			})
			if err != nil || !bytes.Equal(got, data[off:off+len(got)]) {
				t.Errorf("at %d: %v", off, err)
			}
		})
	}
	if readers.Wait(); fetched.Load() != int64(out.Packed) {
		t.Errorf("fetched %d of %d packed bytes", fetched.Load(), out.Packed)
	}
}

func bombs(t testing.TB) (frames [][]byte) {
	for _, window := range []int{BlockSize, 8 << 20} {
		var stream bytes.Buffer // a stream's frame does not declare its size
		w, err := zstd.NewWriter(&stream, zstd.WithWindowSize(window), zstd.WithEncoderLevel(zstd.SpeedFastest))
		if err != nil {
			t.Fatal(err)
		}
		if _, err = w.Write(make([]byte, 32<<20)); errors.Join(err, w.Close()) != nil {
			t.Fatal("no stream was written", err)
		}
		frames = append(frames, stream.Bytes(), w.EncodeAll(make([]byte, 32<<20), nil), bytes.Repeat(w.EncodeAll(make([]byte, BlockSize), nil), 500))
	}
	return frames
}

func TestABlockThatUnpacksToMoreTakesNoMoreMemory(t *testing.T) {
	dst := make([]byte, BlockSize)
	for i, bomb := range bombs(t) {
		_ = unpack(dst, bomb) // the decoder's own tables are made once
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		err := unpack(dst, bomb)
		runtime.ReadMemStats(&after)
		if took := after.TotalAlloc - before.TotalAlloc; !errors.Is(err, ErrUndecodable) || took > 4*BlockSize {
			t.Errorf("bomb %d took %d bytes and gave %v", i, took, err)
		}
	}
}

func FuzzRead(f *testing.F) {
	data := append(text(BlockSize+100), noise(1, BlockSize)...)
	out := encode(Encoder{Compress: true}, data)
	f.Add([]byte(out.Table), packedBytes(f, nil, out), len(data), 50, BlockSize+70)
	f.Add([]byte{0, 0, 9}, []byte("\x28\xb5\x2f\xfd\x00\x00\xfb\xff\x07"), 100, 0, 100)
	f.Fuzz(func(t *testing.T, table, packed []byte, length, off, size int) {
		m, err := NewMap(table, length, len(packed))
		if err != nil || off < 0 || size <= 0 || size > 1<<20 || off > length-size {
			return
		}
		dst := append(make([]byte, size), "fence"...)
		err = NewUnpacker().Read(1, m, off, dst[:size], fetcher(packed))
		if err != nil && !errors.Is(err, ErrUndecodable) || string(dst[size:]) != "fence" {
			t.Fatalf("got %v, and %q behind the buffer", err, dst[size:])
		}
	})
}

func TestAnAuditNamesTheForgedShardsOfEveryCode(t *testing.T) {
	const subPages = 2
	random := rand.New(rand.NewPCG(3, 4))
	for _, spec := range []coding.Spec{
		{Kind: coding.RS, N: 3, K: 1}, {Kind: coding.RS, N: 8, K: 5}, {Kind: coding.Clay, N: 6, K: 4},
		{Kind: coding.MSCR, N: 6, K: 3}, {Kind: coding.MBCR, N: 6, K: 3, D: 4, T: 2},
	} {
		code, err := coding.New(spec)
		if err != nil {
			t.Fatal(err)
		}
		a := &Audit{Spec: spec, Code: code, Key: crypt.NewKey(crypt.AESGCM).Stripe(1, [16]byte{}), SubPages: subPages}
		pages := encode(Encoder{Key: a.Key}, noise(1, spec.Sources()*subPages*format.SealedPayload)).Pages
		for range 60 {
			c, want := encodeColumn(spec, code, pages, subPages)
			var forged coding.Set
			faults := random.IntN(spec.Tolerance() + 2)
			for _, shard := range random.Perm(spec.N)[:faults] {
				if random.IntN(3) == 0 {
					c.Shards[shard] = nil
					continue
				}
				for _, sub := range c.Shards[shard] {
					sub[random.IntN(payloadSize)]++
				}
				forged = forged.With(shard)
			}
			got, blamed := a.Run(c)
			if blamed&^forged != 0 || faults <= spec.Tolerance() && (got == nil || blamed != forged) {
				t.Fatalf("%v with %d faults: forged %b, blamed %b", spec, faults, forged, blamed)
			}
			for i := range want {
				if got != nil && !format.SamePayloads(got[code.Source(i)], want[i]) {
					t.Fatalf("%v: source %d is wrong", spec, i)
				}
			}
		}
	}
}

// encodeColumn returns the last page of each sub-chunk, and of each source.
func encodeColumn(spec coding.Spec, code *coding.Code, pages []byte, subPages int) (c Column, sources [][]byte) {
	c.Page = subPages - 1
	for range spec.N {
		c.Shards = append(c.Shards, make([][]byte, spec.Alpha()))
	}
	plan := code.Encode()
	for i, sub := range plan.Inputs() {
		sources = append(sources, pages[(i*subPages+c.Page)*disk.PageSize:][:disk.PageSize])
		c.Shards[sub.Shard][sub.Index] = bytes.Clone(sources[i])
	}
	var parity [][]byte
	for i, sub := range plan.Outputs() {
		parity = append(parity, make([]byte, disk.PageSize))
		c.Shards[sub.Shard][sub.Index] = parity[i]
	}
	plan.Run(sources, parity)
	return c, sources
}

func BenchmarkEncode(b *testing.B) {
	for _, c := range []struct {
		name string
		e    Encoder
		data []byte
	}{
		{"aes", Encoder{Key: crypt.NewKey(crypt.AESGCM).Stripe(1, [16]byte{})}, noise(1, 16<<20)},
		{"chacha", Encoder{Key: crypt.NewKey(crypt.ChaCha).Stripe(1, [16]byte{})}, noise(1, 16<<20)},
		{"noise", Encoder{Compress: true}, noise(1, 16<<20)},
		{"text", Encoder{Compress: true}, text(16 << 20)},
	} {
		b.Run(c.name, func(b *testing.B) {
			pages, out := inPages(c.data), slab(len(c.data))
			c.e.Slab = func() []byte { return out }
			b.SetBytes(int64(len(c.data)))
			for b.Loop() {
				c.e.Encode(pages, len(c.data))
			}
		})
	}
}
