package extract

import (
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"

	"golang.org/x/sys/unix"
)

// A run may end at any moment, so the destination itself shows what is unfinished.
//
// A directory has a mark from before it is made until it has its attributes. That tells it from one
// of the owner's. The mark is an empty file beside it: removing one inside would change its times.
//
// Any other entry has a passing name until it is whole, and a later run removes it.

func markName(dir string) string {
	sum := sha256.Sum256([]byte(dir))
	return fmt.Sprintf(".crfs-unfinished-%x", sum[:10])
}

func (n *node) mark() error {
	fd, err := unix.Openat(n.parent.fd(), markName(n.Name), openFlags|unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CREAT, 0o600)
	if err != nil {
		return err
	}
	return unix.Close(fd)
}

func (n *node) marked() bool { return exists(n.parent, markName(n.Name)) }

func (n *node) unmark() error { return remove(n.parent, markName(n.Name)) }

func passingName() string { return ".crfs-passing-" + rand.Text()[:20] }

var passingNames = regexp.MustCompile(`^\.crfs-passing-[A-Z2-7]{20}$`)

// occupy removes what earlier runs left in a directory under passing names, unless a run that is
// alive has it open. The shared lock shows that. A filesystem without locks is taken to have no such run.
func (n *node) occupy() (err error) {
	if !errors.Is(unix.Flock(n.fd(), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) {
		err = n.sweep()
	}
	_ = unix.Flock(n.fd(), unix.LOCK_SH|unix.LOCK_NB) // without it, a swept file is reported as not saved
	return err
}

func (n *node) sweep() error {
	spareAtime(n.fd())
	for {
		names, err := n.file.Readdirnames(listBatch)
		if errors.Is(err, io.EOF) {
			return nil
		}
		for _, name := range names {
			if err == nil && passingNames.MatchString(name) {
				err = remove(n, name)
			}
		}
		if err != nil {
			return err
		}
	}
}

func remove(dir *node, name string) error {
	if err := unix.Unlinkat(dir.fd(), name, 0); !errors.Is(err, fs.ErrNotExist) {
		return os.NewSyscallError("remove "+name, err)
	}
	return nil
}
