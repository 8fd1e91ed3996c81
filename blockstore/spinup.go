package blockstore

import (
	"cmp"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/internal/disk"
)

// spinUpName is an empty file that is deleted at once. Only a synced write is sure to get past every cache.
const spinUpName = format.JournalDir + "/spin-up" + format.TempSuffix

// spinUp returns once the hard disks of a pool that rests are turning. New data goes to the fast members
// meanwhile, since every commit, and so every write, would wait behind a stripe that is sent to a sleeping disk.
func (s *Store) spinUp() {
	members := s.core.Members
	members.Each(core.Get(s.core, func(state *core.State) []*member.Conn {
		if !state.Journal.Resting() || state.Gate.Spell.Roused != nil || state.Quorum.Lost() != nil || members.Run.Serial() {
			return nil
		}
		return state.Quorum.Slow(members.Writers())
	}), func(c *member.Conn) error {
		err := cmp.Or(c.Remove(spinUpName), c.CreateFile(spinUpName, nil), c.Remove(spinUpName))
		if member.OutOfSpace(err) || disk.Shortage(err) {
			return nil
		}
		return err
	})
}
