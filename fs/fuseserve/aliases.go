package fuseserve

import (
	"math/rand/v2"
	"sync"
	"syscall"

	"bazil.org/fuse"
	lru "github.com/hashicorp/golang-lru/v2"

	"crfs/fs"
)

const (
	aliasBit     = 1 << 63 // no inode number has it
	maxForgotten = 1 << 15
)

// aliases give a snapshot's file a new node at each lookup, and so each opener a page cache of its own.
// The kernel does not tell us of opens, so it lets a program map such a file and change the pages.
// We refuse to store them, but with one node for the file everyone else would read them meanwhile.
type aliases struct {
	mu        sync.Mutex
	last      fuse.NodeID
	held      map[fuse.NodeID]alias
	forgotten *lru.Cache[fuse.NodeID, fs.Inode] // an NFS client may still have a handle to these
}

type alias struct {
	file    fs.Inode
	lookups uint64
}

func newAliases() *aliases {
	forgotten, _ := lru.New[fuse.NodeID, fs.Inode](maxForgotten) // fails only for a size below 1
	// The random start keeps a handle from an earlier mount from naming another file.
	return &aliases{last: fuse.NodeID(aliasBit | rand.Uint64()>>2), held: map[fuse.NodeID]alias{}, forgotten: forgotten}
}

func needsAlias(a *fs.Attr) bool { return a.Inode.InSnapshot() && a.Type() == syscall.S_IFREG }

func isAlias(node fuse.NodeID) bool { return node&aliasBit != 0 }

// add returns a new node for a file, which the kernel holds once.
func (as *aliases) add(file fs.Inode) fuse.NodeID {
	as.mu.Lock()
	defer as.mu.Unlock()
	as.last++
	as.held[as.last] = alias{file, 1}
	return as.last
}

// hold counts another lookup of a node that was given out before.
func (as *aliases) hold(node fuse.NodeID, file fs.Inode) {
	as.mu.Lock()
	defer as.mu.Unlock()
	as.held[node] = alias{file, as.held[node].lookups + 1}
}

func (as *aliases) forget(node fuse.NodeID, lookups uint64) {
	as.mu.Lock()
	defer as.mu.Unlock()
	a, held := as.held[node]
	if a.lookups > lookups {
		as.held[node] = alias{a.file, a.lookups - lookups}
	} else if held {
		delete(as.held, node)
		as.forgotten.Add(node, a.file)
	}
}

// fileOf returns the file that any node stands for, or 0 for an alias that is no longer known.
func (as *aliases) fileOf(node fuse.NodeID) fs.Inode {
	if !isAlias(node) {
		return fs.Inode(node)
	}
	as.mu.Lock()
	defer as.mu.Unlock()
	if a, held := as.held[node]; held {
		return a.file
	}
	file, _ := as.forgotten.Get(node)
	return file
}
