package repaird

import (
	"cmp"
	"sync"

	"crfs/blockstore"
	"crfs/coding"
)

// groupStripes is how many mended stripes are synced together: a flush after each halves a hard disk's speed.
const groupStripes = 32

// A mendBatch holds the mends of one walk. It is safe for concurrent use.
type mendBatch struct {
	batch      *blockstore.Batch
	background sync.WaitGroup

	mu      sync.Mutex
	syncing bool
	failure error
}

func newMendBatch(store *blockstore.Store) *mendBatch {
	return &mendBatch{batch: store.NewBatch()}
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
	defer b.mu.Unlock()
	// The next stripes are read and written meanwhile.
	if waiting >= groupStripes && !b.syncing {
		b.syncing = true
		b.background.Go(func() {
			b.batch.Sync()
			b.mu.Lock()
			defer b.mu.Unlock()
			b.syncing = false
		})
	}
	return b.failure
}

// sync must follow the last mend.
func (b *mendBatch) sync() error {
	b.background.Wait()
	b.batch.Sync()
	return b.failure
}
