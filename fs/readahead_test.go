package fs

import (
	"slices"
	"testing"

	"crfs/blockstore"
)

const request = 128 * kib

func testStreams() *streams {
	var ss streams
	ss.resize(blockstore.Limits{StripeBytes: 16 * mib, CacheBytes: 96 * mib})
	return &ss
}

func TestReorderedStreamsRampUpAndShareTheCache(t *testing.T) {
	ss, noise := testStreams(), int64(0)
	var last [2]*stream
	for i := range int64(400) {
		for file := range last {
			last[file] = ss.note(Inode(2+file), (i^3)*request, request)
		}
		for range maxStreams {
			noise += 7 * mib
			if ss.note(9, noise, 4*kib) != nil {
				t.Fatal("a random read passed for a stream")
			}
		}
	}
	for _, s := range last {
		if s == nil || !s.sequential() || ss.window(s) != 36*mib {
			t.Errorf("%+v should be 36 MiB ahead", s)
		}
	}
}

func TestStridedReadsAreNoStream(t *testing.T) {
	ss := testStreams()
	for i := range int64(1000) {
		if s := ss.note(2, i*32*kib, 4*kib); s != nil && s.sequential() {
			t.Fatalf("%+v", s)
		}
	}
}

func TestSpansJoinAcrossSmallOverwrites(t *testing.T) {
	var spans []blockstore.Span
	for i := range 100 {
		spans = joinSpan(spans, blockstore.Span{Stripe: 1, Offset: i * 64 * kib, Length: 60 * kib})
		spans = joinSpan(spans, blockstore.Span{Stripe: 2, Offset: i * mib, Length: 4 * kib})
	}
	spans = slices.DeleteFunc(spans, func(s blockstore.Span) bool { return s.Length < leastAhead })
	if want := []blockstore.Span{{Stripe: 1, Length: 6396 * kib}}; !slices.Equal(spans, want) {
		t.Errorf("got %v, want %v", spans, want)
	}
}

func TestASequentialReaderReadsEachShardAboutOnce(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	id, want := r.written("f", 16*mib)
	r.must(r.Sync())
	calls, read := r.diskCalls(), r.store.Status().MemberRead
	buf := make([]byte, 16*kib)
	for off := 0; off < len(want); off += len(buf) {
		if r.must(second(r.Read(id, int64(off), buf))); !slices.Equal(buf, want[off:off+len(buf)]) {
			t.Fatalf("wrong bytes at %d", off)
		}
	}
	calls, read = r.diskCalls()-calls, r.store.Status().MemberRead-read
	// A shard costs an open, a read and at most a close.
	if shards := r.store.Status().Stripes * 2; calls > 3*shards+32 || read > int64(len(want))*11/10 {
		t.Errorf("%d calls and %d bytes for %d shards and %d bytes", calls, read, shards, len(want))
	}
}
