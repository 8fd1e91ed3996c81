package place

import (
	"fmt"
	"path/filepath"
)

// OutsideMembers fails if use lies inside a member of whichever pool, with which it would be emptied.
// It passes one that is a member itself, which is for the store to judge. It waits for the disk.
func OutsideMembers(use Use) error {
	path := resolve(use.Path, new(int))
	if IsMember(path) {
		return nil
	}
	for _, dir := range aliases(path) {
		for dir != "/" {
			if dir = filepath.Dir(dir); IsMember(dir) {
				return fmt.Errorf("the %s %q lies inside %q, which is a member of a pool; choose a directory outside it", use.Role, use.Path, dir)
			}
		}
	}
	return nil
}
