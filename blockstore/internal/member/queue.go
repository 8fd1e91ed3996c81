package member

import "crfs/blockstore/internal/format"

// A Queue keeps the writes to each member in the order in which they were planned, however long
// each takes to prepare. Shards then lie in the order of their stripes, and are read back without seeks.
// Its owner guards it.
type Queue struct {
	last map[format.MemberID]chan struct{}
}

// A Turn is a place in a Queue. Each must be taken.
type Turn struct{ after, done chan struct{} }

// Join returns the next turn on a member.
func (q *Queue) Join(c *Conn) Turn {
	if q.last == nil {
		q.last = map[format.MemberID]chan struct{}{}
	}
	t := Turn{q.last[c.ID()], make(chan struct{})}
	q.last[c.ID()] = t.done
	return t
}

// Take waits for the turns before this one, and runs write.
func (t Turn) Take(write func()) {
	defer close(t.done)
	if t.after != nil {
		<-t.after
	}
	write()
}
