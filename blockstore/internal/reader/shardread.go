package reader

import (
	"fmt"
	"sync/atomic"
	"time"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/internal/disk"
)

// A shardRead is one visit to a shard file. While it is in flight it touches
// only its own fields and the buffers, as its fetch may move on without it.
type shardRead struct {
	conn  *member.Conn
	shard int
	cells []*cell
	bufs  [][]byte
	pages []int // where in the file each buffer starts, ascending
	apart bool  // read each buffer alone, as one bad sector fails a whole call

	opened  bool
	sound   []bool
	bytes   int64
	started atomic.Pointer[time.Time] // nil while it waits for its turn, which is no fault of the disk's
}

func newShardRead(conn *member.Conn, shard int, cells []*cell) *shardRead {
	r := &shardRead{conn: conn, shard: shard, cells: cells, sound: make([]bool, len(cells))}
	for _, c := range cells {
		r.bufs, r.pages = append(r.bufs, c.buf), append(r.pages, c.filePage)
	}
	return r
}

// readShard reads and verifies a visit's buffers, and reports any damage. It may hang.
func (r *Reader) readShard(st *format.Stripe, visit *shardRead) {
	visit.started.Store(new(time.Now()))
	c := visit.conn
	key := format.NewPageKey(c.Label.Pool, st, visit.shard)
	var err error
	visit.opened, err = c.ReadShard(format.ShardName(st.ID, visit.shard), func(file disk.File) (int64, error) {
		err := visit.read(file, key)
		return visit.bytes, err
	})
	if err != nil {
		r.ledger.ShardFailed(c, st, visit.shard, err)
	}
}

// read makes one call for each run of adjacent buffers, and returns the last failure.
func (r *shardRead) read(file disk.File, key format.PageKey) (failure error) {
	for from, to := 0, 0; from < len(r.bufs); from = to {
		to++
		for !r.apart && to < len(r.bufs) && r.pages[to] == r.pages[to-1]+len(r.bufs[to-1])/disk.PageSize {
			to++
		}
		n, err := file.ReadAt(r.bufs[from:to], int64(r.pages[from])*disk.PageSize)
		if err != nil {
			failure = err
			continue
		}
		r.bytes += int64(n)
		for i := from; i < to; i++ {
			n -= len(r.bufs[i])
			if r.sound[i] = n >= 0 && key.Verify(r.bufs[i], r.pages[i]); !r.sound[i] {
				failure = fmt.Errorf("the block at page %d %w", r.pages[i], format.ErrCorrupt)
			}
		}
	}
	return failure
}
