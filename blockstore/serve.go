package blockstore

import (
	"crfs/blockstore/internal/far"
	"crfs/internal/disk"
	"crfs/internal/remote"
)

// Serve has a server offer this host's directories as members of a pool that another host mounts.
// open decides which. With bare, the owner wants a directory used though its disk is not mounted.
func Serve(server *remote.Server, open func(path string, bare bool) (disk.Dir, error)) {
	far.Serve(server, open)
}

// Remote returns the way to the hosts of the pool's ssh:// paths.
func (s *Store) Remote() *remote.Hosts { return s.remote }
