package sim

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// olderIndex names the copy that is put back later.
const olderIndex = "older"

// disturbIndex does to Badger's files, between mounts, what a host can do to them.
func (w *world) disturbIndex() {
	if w.scratch == "" {
		return
	}
	index, older := w.indexDir(), filepath.Join(w.scratch, olderIndex)
	_, err := os.Stat(older)
	switch choice := w.rng.IntN(6); {
	case choice == 0:
		w.note("index: deleted")
		w.must(os.RemoveAll(index), "delete the index")
	case choice == 1:
		w.flipIndexBit()
	case choice <= 3 && err == nil:
		w.note("index: behind")
		w.staleIndex = true
		w.must(os.RemoveAll(index), "delete the index")
		w.must(os.Rename(older, index), "bring back an older index")
	case choice <= 3:
		w.copyIndex(olderIndex)
		fallthrough
	default:
		w.note("index: kept")
	}
}

// copyIndex copies the host's index to a folder of this name beside it, and returns that.
func (w *world) copyIndex(name string) string {
	to := filepath.Join(w.scratch, name)
	w.must(errors.Join(os.RemoveAll(to), os.MkdirAll(w.indexDir(), 0o700)), "copy the index")
	w.must(os.CopyFS(to, os.DirFS(w.indexDir())), "copy the index")
	return to
}

func (w *world) indexDir() string {
	if w.scratch == "" {
		return ""
	}
	return filepath.Join(w.scratch, "index")
}

// flipIndexBit draws the same from the generator whatever files Badger has made.
func (w *world) flipIndexBit() {
	which, where := w.rng.Uint64(), w.rng.Uint64()
	names, err := filepath.Glob(filepath.Join(w.indexDir(), "*", "*"))
	w.must(err, "list the index")
	names = slices.DeleteFunc(names, func(name string) bool {
		return !strings.HasSuffix(name, ".sst") && !strings.HasSuffix(name, "MANIFEST")
	})
	if len(names) == 0 {
		return
	}
	name := names[which%uint64(len(names))]
	data, err := os.ReadFile(name)
	w.must(err, "read the index")
	data[where%uint64(len(data))] ^= 1 << (where >> 61)
	w.must(os.WriteFile(name, data, 0o600), "flip a bit of the index")
	w.note("index: bit flipped", filepath.Base(name))
}
