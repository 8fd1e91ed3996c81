package member

import (
	"cmp"
	"slices"
	"sync"
)

// InTurn runs a bulk read of a file when the disk's arm comes to it. Its filesystem may
// have dealt consecutive shards out to places far apart, so their own order costs a seek for each.
func (c *Conn) InTurn(name string, read func()) {
	place, _ := call(c, func() (uint64, error) { return c.dir.Locate(name), nil }) // the read meets any failure again
	select {
	case <-c.readTurn.join(place):
		defer c.readTurn.leave()
	case <-c.closed: // the read fails at once, and no turn is needed again
	}
	read()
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

// join returns a channel that is closed when it is the caller's turn, which it must then leave.
func (e *elevator) join(place uint64) <-chan struct{} {
	e.mu.Lock()
	defer e.mu.Unlock()
	turn := make(chan struct{})
	if e.waiting = append(e.waiting, rider{place, turn}); !e.busy {
		e.next()
	}
	return turn
}

func (e *elevator) leave() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.next()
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
