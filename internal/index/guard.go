package index

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/dgraph-io/badger/v4/options"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/ristretto/v2/z"
	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"

	"crfs/internal/disk"
)

// headroom covers Badger's two logs and the tables that a compaction has open.
const headroom = 48 << 20

// ErrDiskFull reports that the host's disk has no room for the index.
var ErrDiskFull = errors.New("the disk that holds the index is full")

// checkRoom refuses a write that might fill the disk: Badger writes through
// sparse mappings, where a full disk is SIGBUS.
func checkRoom(dir string, write int64) error {
	var stat unix.Statfs_t
	for unix.Statfs(dir, &stat) != nil && dir != filepath.Dir(dir) {
		dir = filepath.Dir(dir) // the index may be deleted while in use
	}
	free, need := stat.Bavail*uint64(stat.Bsize), uint64(headroom+2*write)
	if free < need {
		return fmt.Errorf("%w: %q has %s free and needs %s; free some space there, or set index to another directory",
			ErrDiskFull, dir, humanize.IBytes(free), humanize.IBytes(need))
	}
	return nil
}

// lockDir creates dir and claims it until the returned file is closed.
func lockDir(dir string) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("create the index directory: %w", err)
	}
	lock, err := os.Open(dir)
	if err != nil {
		return nil, fmt.Errorf("open the index directory: %w", err)
	}
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return nil, errors.Join(fmt.Errorf("the index %q is %w", dir, disk.ErrLocked), lock.Close())
	}
	return lock, nil
}

// checkTables verifies Badger's tables before Badger opens them, which it does
// on goroutines whose panics nobody can catch.
func checkTables(dir string) error {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	for _, entry := range entries {
		if _, isTable := table.ParseFileID(entry.Name()); isTable && err == nil {
			if err = checkTable(filepath.Join(dir, entry.Name())); err != nil {
				err = fmt.Errorf("table %s: %w", entry.Name(), err)
			}
		}
	}
	return err
}

func checkTable(path string) (err error) {
	file, err := z.OpenMmapFile(path, os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close(-1)) }()
	defer catchPanic(&err, debug.SetPanicOnFault(true))
	t, err := table.OpenTable(file, table.Options{ChkMode: options.NoVerification})
	if err != nil {
		return err
	}
	return t.VerifyChecksum()
}

// patience is how long Badger may take over a write or its closing.
const patience = time.Minute

// patiently runs fn, and gives up on it if Badger retries for ever, as it does when it cannot write a table.
func patiently(fn func() error) error {
	done := make(chan error, 1)
	go func() {
		var err error
		defer func() { done <- err }()
		defer catchPanic(&err, debug.SetPanicOnFault(true))
		err = fn()
	}()
	select {
	case err := <-done:
		return err
	case <-time.After(patience):
		return fmt.Errorf("its disk has taken no write for %v", patience)
	}
}

// catchPanic turns Badger's panics on damaged files, and faults on their
// mappings, into errors. It restores the goroutine's setting for faults.
func catchPanic(err *error, panicOnFault bool) {
	debug.SetPanicOnFault(panicOnFault)
	if recover() != nil {
		*err = errors.New("its files do not parse")
	}
}

// isPassing reports a failure to open the index that says nothing about its content. Badger's errors hide their causes from errors.Is.
func isPassing(err error) bool {
	causes := []error{unix.EACCES, unix.EPERM, unix.EMFILE, unix.ENFILE, unix.ENOMEM, unix.ENOSPC, unix.EDQUOT, unix.EROFS, unix.EWOULDBLOCK}
	return err != nil && slices.ContainsFunc(causes, func(cause error) bool { return strings.Contains(err.Error(), cause.Error()) })
}
