package place

import (
	"os"
	"path/filepath"
)

// These are in every member.
const (
	Label     = "crfs.label"
	LabelCopy = Label + ".copy"
	Journal   = "journal"
)

// IsMember reports whether dir holds a label, of whichever pool.
func IsMember(dir string) bool {
	for _, name := range []string{Label, LabelCopy} {
		if _, err := os.Lstat(filepath.Join(dir, name)); err == nil {
			return true
		}
	}
	return false
}
