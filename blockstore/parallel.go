package blockstore

import (
	"sync"
	"time"
)

// parallel runs fn(0) to fn(n-1) at once and waits for all.
func (o *Options) parallel(n int, fn func(i int)) {
	var wg sync.WaitGroup
	for i := range n {
		if o.Serial != nil || i == n-1 {
			fn(i)
		} else {
			wg.Go(func() { fn(i) })
		}
	}
	wg.Wait()
}

// briefly runs fn, and leaves it running if it takes long.
func (o *Options) briefly(fn func()) {
	if o.Serial != nil {
		fn()
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		fn()
	}()
	select {
	case <-done:
	case <-time.After(slowAfter):
	}
}
