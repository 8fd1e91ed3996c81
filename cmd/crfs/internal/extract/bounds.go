package extract

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"crfs/cmd/crfs/internal/place"
)

// Bounds are the places below the destination that a Writer keeps out of.
type Bounds struct {
	Disks  []place.Use // also when they are absent, or are reached through a bind mount
	Others []place.Use
}

// below names the places by their paths from dest.
func (b Bounds) below(dest string) map[string]place.Use {
	uses, paths := slices.Concat(b.Others, b.Disks), []string{dest}
	for _, use := range uses {
		paths = append(paths, use.Path)
	}
	paths = place.RealAll(paths)
	barred := map[string]place.Use{}
	for i, use := range uses {
		if rel, err := filepath.Rel(paths[0], paths[i+1]); err == nil && filepath.IsLocal(rel) {
			barred["/"+rel] = use
		}
	}
	return barred
}

// vet refuses an open directory that is one of the disks. It looks at the disks only if
// it finds a label, as one of them may hang.
func (b Bounds) vet(dir *node) error {
	if !place.IsMember(fmt.Sprintf("/proc/self/fd/%d", dir.fd())) {
		return nil
	}
	info, err := dir.file.Stat()
	if err != nil {
		return err
	}
	for _, use := range b.Disks {
		if disk, err := os.Stat(use.Path); err == nil && os.SameFile(info, disk) {
			return trespass(use)
		}
	}
	return nil
}

func trespass(use place.Use) error {
	return fmt.Errorf("its place is the %s %q; extract it to another destination", use.Role, use.Path)
}
