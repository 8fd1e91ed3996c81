package repaird

import (
	"cmp"
	"sync"
	"time"

	"crfs/blockstore"
	"crfs/coding"
)

// A flush after each shard halves a hard disk's speed, so mended stripes are synced in groups.
const (
	groupStripes = 32
	groupTime    = 2 * time.Second // bounds how far the progress that is shown lags
)

// A mendBatch holds the mends of one walk. It is safe for concurrent use.
type mendBatch struct {
	batch *blockstore.Batch

	mu      sync.Mutex
	synced  time.Time
	failure error
}

func newMendBatch(store *blockstore.Store) *mendBatch {
	return &mendBatch{batch: store.NewBatch(), synced: time.Now()}
}

// mend starts on a stripe, and calls done once its shards are durable. It returns the first error that any done has returned.
func (b *mendBatch) mend(id blockstore.StripeID, moves []blockstore.Move, method coding.Method, done func(blockstore.Mended, error) error) error {
	waiting := b.batch.Mend(id, moves, method, func(mended blockstore.Mended, err error) {
		err = done(mended, err)
		b.mu.Lock()
		defer b.mu.Unlock()
		b.failure = cmp.Or(b.failure, err)
	})
	b.mu.Lock()
	due, failure := waiting >= groupStripes || time.Since(b.synced) > groupTime, b.failure
	b.mu.Unlock()
	if due {
		return b.sync()
	}
	return failure
}

// sync must follow the last mend.
func (b *mendBatch) sync() error {
	b.mu.Lock()
	b.synced = time.Now()
	b.mu.Unlock()
	b.batch.Sync()
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.failure
}
