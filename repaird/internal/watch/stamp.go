package watch

import (
	"sync/atomic"
	"time"

	"crfs/internal/stamp"
)

const (
	// hangAfter tells a disk that does not answer from one that answers with an error.
	hangAfter = 5 * time.Second
	// maxHung bounds the threads that one path can hold.
	maxHung = 64
)

// A stampReader gives up on a mount that hangs, so that one mounted in its place is seen.
// One goroutine at a time may use it.
type stampReader struct {
	pending atomic.Int32 // calls that have not returned
	hungAt  int64        // the count of mount changes when the last of them began
}

func (r *stampReader) read(path string, mountChanges int64) (now stamp.Stamp, answered bool) {
	// A call that hangs keeps a thread, so the next waits until the mounts have changed.
	if r.pending.Load() > 0 && r.hungAt == mountChanges || r.pending.Load() >= maxHung {
		return now, false
	}
	answer := make(chan stamp.Stamp, 1)
	r.hungAt = mountChanges
	r.pending.Add(1)
	go func() {
		now := stamp.Of(path)
		r.pending.Add(-1)
		answer <- now
	}()
	select {
	case now = <-answer:
		r.hungAt = -1
		return now, true
	case <-time.After(hangAfter):
		return now, false
	}
}
