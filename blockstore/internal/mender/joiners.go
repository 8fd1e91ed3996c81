package mender

import (
	"sync"

	"crfs/blockstore/internal/format"
)

// Joiners are the members whose files have not been compared with the records since they joined. It needs no lock.
type Joiners struct {
	mu      sync.Mutex
	waiting map[format.MemberID]bool // for the next pass
	listing map[format.MemberID]bool // in the pass that runs
}

// Add has the next pass look at members.
func (j *Joiners) Add(ids ...format.MemberID) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.waiting == nil {
		j.waiting, j.listing = map[format.MemberID]bool{}, map[format.MemberID]bool{}
	}
	for _, id := range ids {
		j.waiting[id] = true
	}
}

// Has reports whether the member may lack shards that the records count on.
func (j *Joiners) Has(id format.MemberID) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.waiting[id] || j.listing[id]
}

// begin reports whether the member was waiting, and is then being listed.
func (j *Joiners) begin(id format.MemberID) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	if !j.waiting[id] {
		return false
	}
	delete(j.waiting, id)
	j.listing[id] = true
	return true
}

// listed says that all the shards are known that the members of this pass lack.
func (j *Joiners) listed() {
	j.mu.Lock()
	defer j.mu.Unlock()
	clear(j.listing)
}
