package fs

import (
	"sync"
	"sync/atomic"
	"time"
)

// Activity counts users' reads and writes since Open; compaction is not among them.
type Activity struct {
	BytesRead, BytesWritten int64
	Last                    time.Time     // when one last began or ended; zero if none did, or if Serial
	Waited                  time.Duration // for how long at least one was under way
}

type activity struct {
	bytesRead, bytesWritten atomic.Int64

	mu       sync.Mutex
	underWay int
	last     time.Time
	waited   time.Duration // up to last
}

func (a *activity) begin() { a.note(1) }
func (a *activity) end()   { a.note(-1) }

// ended counts a call only once it is over, so that one which never returns does not slow repairs for good.
func (a *activity) ended(begun time.Time) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if now := time.Now(); a.underWay == 0 {
		a.waited, a.last = a.waited+min(now.Sub(begun), now.Sub(a.last)), now
	}
}

func (a *activity) note(delta int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	now := time.Now()
	if a.underWay > 0 {
		a.waited += now.Sub(a.last)
	}
	a.underWay, a.last = a.underWay+delta, now
}

// Activity waits for no transaction, so background work may ask it as often as it likes.
func (f *FS) Activity() Activity {
	a := &f.activity
	a.mu.Lock()
	defer a.mu.Unlock()
	now := Activity{BytesRead: a.bytesRead.Load(), BytesWritten: a.bytesWritten.Load(), Last: a.last, Waited: a.waited}
	if a.underWay > 0 {
		now.Waited += time.Since(a.last)
	}
	return now
}
