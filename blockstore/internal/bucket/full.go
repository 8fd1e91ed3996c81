package bucket

import (
	"sync"
	"time"

	"crfs/blockstore/internal/member"
)

const (
	firstRespite   = time.Second
	longestRespite = time.Minute
)

// A respite stands in for a full bucket's refusal for a while. The store tries a shard again several times a second, and each try would send all of it.
type respite struct {
	mu     sync.Mutex
	err    error
	until  time.Time
	length time.Duration
}

func (r *respite) refusal() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Now().Before(r.until) {
		return r.err
	}
	return nil
}

// note takes the outcome of a shard's upload, or nil after a deletion.
func (r *respite) note(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil {
		r.until, r.length = time.Time{}, 0
	} else if member.OutOfSpace(err) && !time.Now().Before(r.until) {
		r.length = min(max(firstRespite, 2*r.length), longestRespite)
		r.err, r.until = err, time.Now().Add(r.length)
	}
}
