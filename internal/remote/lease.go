package remote

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// A lease is the latest reading of the server's clock that the client has sent back. The client heard from the
// server after that moment, so it does not give up on it before a timeout has passed since. No two clocks are compared.
type lease struct {
	now func() uint64 // in nanoseconds, and never 0

	mu      sync.Mutex
	from    uint64
	renewed chan struct{}
}

func newLease() *lease { return &lease{now: sinceBoot, renewed: make(chan struct{})} }

// sinceBoot goes on while the host is suspended, which Go's own clock does not.
func sinceBoot() uint64 {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &t) // every kernel that runs Go has it
	return uint64(t.Nano()) + 1
}

func (l *lease) renew(from uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if from > l.from && from <= l.now() {
		close(l.renewed)
		l.from, l.renewed = from, make(chan struct{})
	}
}

func (l *lease) await(ctx context.Context, timeout time.Duration) error {
	for ctx.Err() == nil {
		l.mu.Lock()
		from, renewed := l.from, l.renewed
		l.mu.Unlock()
		if from != 0 && l.now()-from < uint64(timeout) {
			return nil
		}
		select {
		case <-renewed:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}
