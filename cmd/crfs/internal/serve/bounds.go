package serve

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"crfs/cmd/crfs/internal/place"
	"crfs/internal/disk"
)

// bounds are the directories that a session stays within. With none it may go anywhere.
// They are opened anew for each request, as a disk may be mounted on one meanwhile.
type bounds []string

// split returns the directory that path must not lead out of, or "", and the way from there.
// It touches nothing, so a refusal tells nothing of what lies outside.
func (b bounds) split(path string) (top, name string, err error) {
	if !filepath.IsAbs(path) || filepath.Clean(path) != path || strings.ContainsRune(path, 0) {
		return "", "", fmt.Errorf("%.80q is not a whole path", path)
	}
	for _, dir := range b {
		if place.Within(path, dir) && len(dir) > len(top) {
			top = dir
		}
	}
	if top == "" && len(b) > 0 {
		return "", "", fmt.Errorf("%.200q lies outside the directories that crfs serve was given there; see the forced command in authorized_keys", path)
	}
	return top, strings.TrimPrefix(path[len(top):], "/"), nil
}

func openIn(top, name string) (disk.Dir, error) {
	if top == "" {
		return disk.OS{}.Open("/" + name)
	}
	return disk.OpenBeneath(top, cmp.Or(name, "."))
}

// check fails if path, as far as it exists, is not within bounds. It comes before any look at path by its name.
func (b bounds) check(path string) error {
	top, name, err := b.split(path)
	if err != nil || top == "" || name == "" {
		return err
	}
	root, err := os.OpenRoot(top)
	if err == nil {
		defer root.Close() //nolint:errcheck // nothing is written through it
		_, err = root.Stat(name)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
