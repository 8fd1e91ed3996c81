package reader_test

import (
	"bytes"
	"testing"

	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/reader"
	"crfs/blockstore/internal/rig"
	"crfs/internal/disk"
)

func TestAnyRangeReadsWithAnyToleratedLoss(t *testing.T) {
	data := rig.Data(30_000)
	for _, lost := range [][]int{nil, {0}, {0, 1}, {1, 2}, {2, 3}} {
		p := rig.New(t, rig.RS(2, 2))
		st := p.Store(data)
		p.Pull(lost...)
		for off := 0; off < len(data); off += 3001 {
			got := make([]byte, min(9000, len(data)-off))
			rig.Must(t, p.Reader.Read(st, off, got, reader.Manner{}))
			if !bytes.Equal(got, data[off:off+len(got)]) {
				t.Fatalf("without %d, the bytes at %d are wrong", lost, off)
			}
		}
		if p.Reader.Suspects.Any() {
			t.Errorf("without %d, shards are blamed", lost)
		}
	}
}

func TestRotIsReadAroundAndReportedButNeverReturned(t *testing.T) {
	p, data := rig.New(t, rig.RS(2, 1)), rig.Data(30_000)
	st := p.Store(data)
	rot := func(shard int) {
		holder, name := p.Shard(st, shard)
		rig.Must(t, holder.Flip(name, disk.PageSize+5))
	}
	rot(0)
	p.Expect(st.ID, data)
	if suspects := p.Reader.Suspects.Take(); len(suspects) == 0 || suspects[0].Member != st.Members[0] {
		t.Errorf("the suspects are %+v", suspects)
	}
	rot(2)
	p.Reader.Forget()
	rig.Want(t, p.Reader.Read(st, 0, make([]byte, len(data)), reader.Manner{}), errs.ErrUnreadable)
}
