package blockstore

import (
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/journal"
)

// SetCompress says whether new data is compressed from now on. What is stored stays as it is.
func (s *Store) SetCompress(on bool) {
	s.lock.L.Lock()
	s.writer.SetCompress(on)
	relabel := on && s.journal.AddFeature(format.Compression) && s.gate.Refusal() == nil
	s.lock.L.Unlock()
	// A member that takes no writes now gets its label when it joins.
	if relabel {
		journal.Scrubber{Lock: s.lock.L, Journal: s.journal}.Labels()
	}
}
