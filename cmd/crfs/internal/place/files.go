package place

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Sync makes a file durable, or the names in a directory.
func Sync(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// Writable tests dir or, if that is yet to be made, the nearest directory above it. It returns the one that it tested.
func Writable(dir string) (tested string, err error) {
	for ; ; dir = filepath.Dir(dir) {
		if err := unix.Access(dir+"/", unix.W_OK|unix.X_OK); !errors.Is(err, fs.ErrNotExist) {
			return dir, err
		}
	}
}
