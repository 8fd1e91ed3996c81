package ingest

import (
	"math/rand/v2"
	"slices"
	"testing"

	"crfs/coding"
)

const gib = 1 << 30

// fullDisks returns three disks of 1000 GiB that are 85% full, and an empty one. size gives each file's.
func fullDisks(narrows bool, size func(nth int) int64) (files []*file, room *Room) {
	room = &Room{Code: coding.Spec{Kind: coding.RS, N: 4, K: 3}, Narrows: narrows}
	for filesystem := range uint64(4) {
		src, free := &source{filesystem: filesystem}, int64(1000*gib)
		for i := 0; filesystem < 3 && free > 150*gib; i++ {
			data := min(size(i), free-150*gib)
			files, free = append(files, &file{names: make([]name, 1), source: src, data: data, cost: data, frees: data}), free-data
		}
		room.Members = append(room.Members, Member{Filesystem: filesystem, Spare: free})
	}
	return files, room
}

// replay moves the files by simple sums, in stripes that span all four disks.
func replay(t *testing.T, o order, files []*file) {
	free, moved := []int64{150 * gib, 150 * gib, 150 * gib, 1000 * gib}, map[*file]bool{}
	for _, b := range o.batches {
		for i := range free {
			free[i] -= costOf(b.files) / 3
		}
		if slices.Min(free) < 0 {
			t.Fatalf("a batch leaves %d", free)
		}
		for _, f := range b.files {
			free[f.source.filesystem], moved[f] = free[f.source.filesystem]+f.frees, true
		}
	}
	if len(moved) != len(files) {
		t.Fatalf("%d of %d files move", len(moved), len(files))
	}
}

func TestOrderNeverRunsOutOfRoom(t *testing.T) {
	for seed := range uint64(30) {
		rng := rand.New(rand.NewPCG(seed, 0))
		files, room := fullDisks(false, func(nth int) int64 {
			if nth < int(seed%3) {
				return 160*gib + rng.Int64N(90*gib) // more than a disk has free
			}
			return 1 + rng.Int64N(gib<<rng.IntN(5))
		})
		replay(t, plan(files, room), files)
	}
}

func TestNothingButLargeFiles(t *testing.T) {
	for size := int64(160 * gib); size <= 400*gib; size += 20 * gib {
		files, room := fullDisks(true, func(int) int64 { return size })
		if o := plan(files, room); len(o.stuck) > 0 {
			t.Errorf("%d files of %d GiB are stuck", len(o.stuck), size/gib)
		}
	}
	if o := plan(fullDisks(true, func(int) int64 { return 850 * gib })); len(o.batches) > 0 {
		t.Errorf("files that are larger than the pool's room move in %d batches", len(o.batches))
	}
}
