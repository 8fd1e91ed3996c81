package blockstore

import (
	"bytes"
	"slices"
	"testing"

	"crfs/internal/wire"
)

// Most targets frame their input themselves, as no fuzzer gets past a checksum.

func bodyOf(magic string, frame []byte) []byte {
	_, body := parseFrame(magic, frame)
	return body
}

func FuzzFrame(f *testing.F) {
	f.Add(newFrame(labelMagic, []byte("body")))
	f.Fuzz(func(t *testing.T, data []byte) {
		if frame, body := parseFrame(labelMagic, data); frame != nil && !bytes.Equal(frame, newFrame(labelMagic, body)) {
			t.Fatal("accepted a frame that it would not write")
		}
	})
}

func FuzzLabel(f *testing.F) {
	f.Add(bodyOf(labelMagic, label{member: 1, token: 2}.frame()))
	f.Fuzz(func(t *testing.T, body []byte) {
		if l, err := parseLabel(newFrame(labelMagic, body)); err == nil {
			if again, err := parseLabel(l.frame()); err != nil || again != l {
				t.Fatalf("%+v came back as %+v, %v", l, again, err)
			}
		}
	})
}

func FuzzShardHeader(f *testing.F) {
	f.Add(bodyOf(shardMagic, shardHeader{code: clay42, length: 9}.frame()), "0000000100000002.03")
	f.Fuzz(func(t *testing.T, body []byte, name string) {
		parseShardName(name)
		if h, err := parseShardHeader(newFrame(shardMagic, body)); err == nil && shapeFor(h.code, h.length).capacity() < h.length {
			t.Fatalf("%+v does not fit its shape", h)
		}
	})
}

func FuzzSegment(f *testing.F) {
	h := &header{
		shardPages: 8, roster: roster{code: rs22, seats: []seat{{id: 1, path: "/a"}}, removed: []uint64{7}},
		branches: []branch{{token: 1}}, earlier: []segmentRef{{first: 1}},
		checkpoint: checkpoint{stripes: []*Stripe{{Code: rs22, Members: []MemberID{1, 2, 3, 4}}}},
	}
	f.Add(bodyOf(segmentMagic, h.frame()), []byte("changes"))
	f.Fuzz(func(t *testing.T, body, changes []byte) {
		parseSegment(append(newFrame(segmentMagic, body), changes...))
		h, err := parseHeader(body)
		if err != nil {
			return
		}
		g := newSegment(h)
		g.appendCommit(changes)
		if again, _ := parseSegment(slices.Concat(g.frames...)); again == nil || again.ref() != g.ref() {
			t.Fatal("a segment does not survive being written")
		}
	})
}

func FuzzIndexValues(f *testing.F) {
	var w wire.Writer
	st := &Stripe{Code: rs22, Length: 9, Live: 5, Members: []MemberID{1, 2, 3, 4}}
	st.appendTo(&w)
	f.Add(groupOf(st).key(), []byte(w))
	f.Fuzz(func(t *testing.T, key, value []byte) {
		// None may panic; what they reject is of no interest here.
		_, _ = parseGroup(key, value)
		_, _ = parseUsage(value)
		_, _ = parseStamp(value)
		if claims, _ := parseClaims(keyID(key, 1), keyOffset(key), value); len(claims) > len(value) {
			t.Fatal("more claims than bytes")
		}
		if st, err := parseStripe(1, value); err == nil {
			if waste, grade := st.waste(); waste < 0 || grade >= grades {
				t.Fatalf("%+v wastes %d bytes", st, waste)
			}
		}
	})
}
