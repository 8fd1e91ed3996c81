package sim

import (
	"bytes"
	"encoding/gob"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/klauspost/compress/zstd"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/fs"
)

var newFixtures = flag.String("new-fixtures", "", "write small pools to this new folder of testdata")

// A fixture is a pool with small shards as a release left it after a power cut, in gob and zstd. It never changes.
type fixture struct {
	Code       coding.Spec
	ShardPages int
	Disks      []map[string][]byte
	Tree       map[fs.Inode]fixtureFile
}

type fixtureFile struct {
	Mode, UID   uint32
	Data, Xattr []byte
	Entries     map[string]fs.Inode
}

var fixtures = sync.OnceValue(func() []string {
	archives, _ := filepath.Glob("testdata/format-*/*.zst") // fails only for a bad pattern
	return archives
})

func readFixture(archive string) (f fixture, err error) {
	packed, err := os.ReadFile(archive)
	if err != nil {
		return f, err
	}
	reader, err := zstd.NewReader(bytes.NewReader(packed), zstd.WithDecoderConcurrency(1))
	if err != nil {
		return f, err
	}
	defer reader.Close()
	return f, gob.NewDecoder(reader).Decode(&f)
}

// loadFixture stands in for the making of a pool. The first mount upgrades it, most often with a crash, and sometimes with a member away.
func (w *world) loadFixture() {
	w.unpack()
	if w.oneIn(3) {
		w.pull()
	}
	if !w.oneIn(3) {
		w.fuse = &fuse{calls: w.rng.IntN(40 * len(w.config.disks))}
	}
}

func (w *world) unpack() {
	f, err := readFixture(w.fixture)
	w.must(err, "read the fixture")
	for _, files := range f.Disks {
		path := w.newDisk()
		w.config.disks = append(w.config.disks, path)
		for _, name := range slices.Sorted(maps.Keys(files)) {
			w.must(w.host.Disk(path).WriteFile(name, files[name]), "unpack the fixture")
		}
	}
	t := tree{}
	for id, file := range f.Tree {
		t[id] = &node{mode: file.Mode, uid: file.UID, data: file.Data, xattr: string(file.Xattr), entries: file.Entries}
	}
	w.note("upgrade: begun", fmt.Sprintf("%s: %v on %v", w.fixture, f.Code, w.config.disks))
	w.shardPages, w.tolerance, w.narrowest, w.model = f.ShardPages, f.Code.Tolerance(), f.Code.N, modelOf(t)
}

// checkFormat requires every member of a whole pool to bear this build's format, so that an earlier release refuses it.
func (w *world) checkFormat() {
	const formatAt = 20 // the first byte of a frame's body
	for _, d := range w.store.Status().Disks {
		for _, name := range []string{"crfs.label", "crfs.label.copy"} {
			if label := contentOf(w.host.Disk(d.Path), name); len(label) <= formatAt || label[formatAt] != blockstore.Format {
				w.failf("after a repair %s/%s is not of format %d", d.Path, name, blockstore.Format)
			}
		}
	}
	if w.fixture != "" {
		w.count("upgrade: finished")
	}
}

func TestUpgradeSurvivesACrashAtEachStep(t *testing.T) {
	if testing.Short() {
		t.Skip("it adds nothing under the race detector")
	}
	const mostCalls = 1000
	for _, away := range []bool{false, true} {
		eachSeed(0, mostCalls, func(call uint64) bool {
			w := newWorld(setting{seed: *seedFlag + call, fixture: "testdata/format-1/rs-2+1.zst", codes: codes})
			w.quota, w.features = 0, nil
			crashed := false
			err := w.attempt(func() {
				w.host.SetHook(w.hook)
				if w.unpack(); away {
					w.pull()
				}
				w.fuse = &fuse{calls: int(call)}
				w.mount()
				if crashed, w.fuse = w.down, nil; !crashed {
					w.unmount()
				}
				w.afterStop()
				w.live()
			})
			if err != nil || crashed && call == mostCalls-1 {
				t.Errorf("with a crash before call %d, and a member away: %v: %v\n%s", call, away, err, w.tail())
			}
			return crashed && err == nil
		})
	}
}

func TestFixturesOpenWhole(t *testing.T) {
	if *newFixtures != "" {
		writeFixtures(t, filepath.Join("testdata", *newFixtures))
	}
	if len(fixtures()) == 0 {
		t.Fatal("there are no fixtures")
	}
	for _, archive := range fixtures() {
		w := newWorld(setting{seed: *seedFlag, fixture: archive, codes: codes})
		w.features = nil
		if err := w.attempt(func() { w.host.SetHook(w.hook); w.unpack(); w.audit() }); err != nil {
			t.Errorf("%s: %v\n%s", archive, err, w.tail())
		}
	}
}

func writeFixtures(t *testing.T, folder string) {
	// Mkdir fails rather than replace a format's fixtures.
	if err := errors.Join(os.MkdirAll(filepath.Dir(folder), 0o755), os.Mkdir(folder, 0o755)); err != nil {
		t.Fatal(err)
	}
	for i, code := range []coding.Spec{
		{Kind: coding.RS, N: 2, K: 1}, {Kind: coding.RS, N: 3, K: 2}, {Kind: coding.MSCR, N: 4, K: 2}, {Kind: coding.Clay, N: 5, K: 3},
	} {
		w := newWorld(setting{seed: uint64(i), codes: []coding.Spec{code}})
		w.shardPages, w.quota, w.features = 4, 0, nil
		archive := filepath.Join(folder, fmt.Sprintf("%s-%d+%d.zst", code.Kind, code.K, code.N-code.K))
		if err := w.attempt(func() { w.must(os.WriteFile(archive, pack(w, code), 0o644), "write") }); err != nil {
			t.Fatal(err)
		}
	}
}

// pack gives a new pool a past of two mounts, a checkpoint, full and short stripes and a tail, and returns its archive.
func pack(w *world, code coding.Spec) []byte {
	w.create()
	for _, end := range []func(){w.checkpoint, w.unmount, w.host.PowerCut} {
		if w.store == nil {
			w.mount()
		}
		for range 5 {
			w.createFile()
		}
		id, ok := w.someFile()
		if !ok {
			w.failf("this seed makes no file")
		}
		w.writeAt(id, 0, 18_000)
		w.sync()
		w.writeAt(id, 15_000, 300)
		w.sync()
		end()
	}
	f := fixture{Code: code, ShardPages: w.shardPages, Tree: map[fs.Inode]fixtureFile{}}
	for id, n := range w.current {
		f.Tree[id] = fixtureFile{n.mode, n.uid, n.data, []byte(n.xattr), n.entries}
	}
	for _, d := range w.disksAt(w.config.disks) {
		files := map[string][]byte{}
		for _, name := range d.Files() {
			files[name] = contentOf(d, name)
		}
		f.Disks = append(f.Disks, files)
	}
	var packed bytes.Buffer
	writer, err := zstd.NewWriter(&packed, zstd.WithEncoderLevel(zstd.SpeedBestCompression))
	w.must(err, "compress")
	w.must(errors.Join(gob.NewEncoder(writer).Encode(f), writer.Close()), "compress")
	return packed.Bytes()
}
