package uncover

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"crfs/cmd/crfs/internal/place"
	"crfs/internal/disk"
)

type files = map[string]string

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func dirWith(t *testing.T, contents files) *os.Root {
	dir, err := os.OpenRoot(t.TempDir())
	check(t, err)
	t.Cleanup(func() { check(t, dir.Close()) })
	for name, text := range contents {
		check(t, errors.Join(dir.MkdirAll(filepath.Dir(name), 0o755), dir.WriteFile(name, []byte(text), 0o644)))
	}
	return dir
}

func expect(t *testing.T, dir *os.Root, want files) {
	t.Helper()
	got := files{}
	check(t, fs.WalkDir(dir.FS(), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		text, err := dir.ReadFile(name)
		got[name] = string(text)
		return err
	}))
	if !maps.Equal(got, want) {
		t.Errorf("found %v, want %v", got, want)
	}
}

func TestASecondRunKeepsTheNewestOfTheMember(t *testing.T) {
	copied := files{wholeName + "/" + place.Label: "one", wholeName + "/shards/a": "a"}
	written, other := files{place.Label: "one", "shards/a": "a", "shards/b": "b"}, files{place.Label: "two", "shards/c": "c"}
	for name, c := range map[string]struct {
		hidden, hiddenAfter, topAfter files
		fails                         bool
	}{
		"it was half deleted":     {hidden: files{"shards/a": "a"}, topAfter: files{place.Label: "one", "shards/a": "a"}},
		"it was written to since": {hidden: written, topAfter: written},
		"the disks were swapped":  {hidden: other, hiddenAfter: other, topAfter: copied, fails: true},
	} {
		t.Run(name, func(t *testing.T) {
			hidden, top := dirWith(t, c.hidden), dirWith(t, copied)
			if _, err := move(hidden, top.Name()); (err != nil) != c.fails {
				t.Errorf("the move ended with %v", err)
			}
			expect(t, hidden, c.hiddenAfter)
			expect(t, top, c.topAfter)
		})
	}
}

func TestAMemberInUseIsNotMoved(t *testing.T) {
	member := files{place.Label: "one", "shards/a": "a"}
	hidden, top := dirWith(t, member), dirWith(t, nil)
	for _, dir := range []*os.Root{hidden, top} {
		held, err := disk.OS{}.Open(dir.Name())
		check(t, err)
		check(t, held.Lock())
		if _, err := move(hidden, top.Name()); !errors.Is(err, disk.ErrLocked) {
			t.Errorf("the move ended with %v", err)
		}
		check(t, held.Close())
		expect(t, hidden, member)
	}
}
