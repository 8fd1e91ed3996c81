package extract

import (
	"os"
	"path"

	"golang.org/x/sys/unix"
)

// A node is an entry on its way into the destination.
type node struct {
	*Entry
	parent        *node    // nil for the destination. It stays open until all that it holds is settled.
	file          *os.File // of a directory or a regular file
	at            string   // its name for now, if this Writer made it or is to finish it
	passing       bool     // that name is not to stay
	twin          *twin    // if the destination has it already
	kept          bool     // the destination has it already, under its partial name
	dated         bool     // a directory that was there already, with the pool's mtime
	skipped       bool     // it failed, and so does all below it
	bare          error    // why it lacks some of its attributes
	damaged       bool
	written, lost int64 // bytes
}

func (n *node) fd() int { return int(n.file.Fd()) }

func (n *node) isDir() bool { return n.Mode&unix.S_IFMT == unix.S_IFDIR }

func (n *node) names() []string {
	if n.parent == nil {
		return nil
	}
	return append(n.parent.names(), n.Name)
}

func (n *node) path() string { return "/" + path.Join(n.names()...) }
