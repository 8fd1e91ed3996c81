package member

import (
	"cmp"
	"slices"
	"sync"
)

// InTurn runs a bulk read of a file when the disk's arm comes to it, unless unwanted is closed first. The filesystem
// may have put consecutive shards far apart, so that reading them in the order of their stripes costs a seek each.
func (c *Conn) InTurn(name string, unwanted <-chan struct{}, read func()) {
	// This comes from the kernel's cache, and must not pass for a sign of life. The read meets any failure again.
	place, _ := bounded(c, func() (uint64, error) { return c.dir.Locate(name), nil })
	turn := c.readTurn.join(place)
	defer c.readTurn.leave(turn)
	select {
	case <-turn:
		read()
	case <-c.closed:
		read() // which fails at once
	case <-unwanted:
	}
}

// An elevator gives turns in the order of places, and begins again at the lowest when it has passed all.
// Nobody waits for ever, since places have an end.
type elevator struct {
	mu      sync.Mutex
	busy    bool
	at      uint64
	waiting []rider
}

type rider struct {
	place uint64
	turn  chan struct{}
}

// join returns a channel that is closed when it is the caller's turn. The caller must leave, with or without it.
func (e *elevator) join(place uint64) <-chan struct{} {
	e.mu.Lock()
	defer e.mu.Unlock()
	turn := make(chan struct{})
	if e.waiting = append(e.waiting, rider{place, turn}); !e.busy {
		e.next()
	}
	return turn
}

func (e *elevator) leave(turn <-chan struct{}) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if i := slices.IndexFunc(e.waiting, func(r rider) bool { return r.turn == turn }); i >= 0 {
		e.waiting = slices.Delete(e.waiting, i, i+1)
	} else {
		e.next()
	}
}

func (e *elevator) next() {
	if e.busy = len(e.waiting) > 0; !e.busy {
		return
	}
	// Distances wrap round, so the places that were passed come last. Of equal ones the earliest goes first.
	nearest := slices.MinFunc(e.waiting, func(a, b rider) int { return cmp.Compare(a.place-e.at-1, b.place-e.at-1) })
	e.at, e.waiting = nearest.place, slices.DeleteFunc(e.waiting, func(r rider) bool { return r == nearest })
	close(nearest.turn)
}
