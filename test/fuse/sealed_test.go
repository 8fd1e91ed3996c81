package fuse_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/zeebo/xxh3"
	"golang.org/x/sys/unix"

	"crfs/test/output"
)

// writeMixed is writeTree with a file that compresses in parts, and has been overwritten here and there.
func writeMixed(t *testing.T, dir string, seed uint64, size int) tree {
	t.Helper()
	want := writeTree(t, dir, seed, 12, size/4)
	name, data := fmt.Sprint("mixed-", seed), slices.Concat(textBytes(seed, size/2), randomBytes(seed, size/8), make([]byte, size/8))
	check(t, writeDurably(filepath.Join(dir, name), data))
	f, err := os.OpenFile(filepath.Join(dir, name), os.O_WRONLY, 0)
	check(t, err)
	for off := 1000; off+9000 < len(data); off += len(data) / 5 {
		_, err = f.WriteAt(data[off:off+copy(data[off:], textBytes(uint64(off), 9000))], int64(off))
		check(t, err)
	}
	check(t, errors.Join(f.Chmod(0o644), f.Sync(), f.Close()))
	want[name] = entry{mode: 0o644, size: int64(len(data)), hash: xxh3.Hash(data)}
	return want
}

// A pass with features shows nothing unless its pools have them, and the usual files shrink in part.
func TestPoolsHaveTheSuitesFeatures(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 3).init().mount()
	writeTree(t, p.mnt, 1, 0, 4*mib)
	s := p.status()
	if encrypted := s.Encryption != ""; encrypted != suiteHas("encrypt") {
		t.Errorf("the cipher is %q", s.Encryption)
	}
	if c := s.Compression; (c != nil) != suiteHas("compress") || c != nil && (c.Ratio < 1.05 || c.Ratio > 1.25) {
		t.Errorf("status has %+v", c)
	}
}

func TestFeaturesWithEveryCode(t *testing.T) {
	t.Parallel()
	specs := []string{"clay", "mscr", "mbcr --tolerate 3 --helpers 4 --joint 2", "rs"}
	for i, spec := range specs {
		for _, features := range featureSets {
			t.Run(codeFlags(spec)[1]+" "+features, func(t *testing.T) {
				t.Parallel()
				p := onDirs(t, 6).initWith(features, codeFlags(spec)...).set(holdRepairs).mount()
				want, gone := writeMixed(t, p.mnt, 1, 3*mib), writeMixed(t, p.path("gone"), 3, mib)
				past := p.snapshot("past")
				check(t, os.RemoveAll(p.path("gone")))
				p.pull(0, 3)
				during := writeMixed(t, p.mnt, 2, 200*kib)
				p.kill() // the last of it is a tail
				check(t, os.RemoveAll(p.index))
				expectTree(t, p.mount().mnt, want, during)

				p.blank(0, 3)
				if r := p.rebuild(); r.Read == 0 || r.Read > r.DecodeRead {
					t.Errorf("the rebuild: %+v", r)
				}
				p.run("scrub").exits(exitOK)
				p.expectBlameOnly()
				p.run("convert", codeFlags(specs[(i+1)%len(specs)])...).exits(exitOK)
				p.remount()
				expectTree(t, filepath.Join(past, "gone"), gone)
				p.unmount()
				p.pull(1, 2)
				saved := filepath.Join(p.dir, "saved")
				p.run("extract", saved).exits(exitOK)
				expectTree(t, saved, want, during)
			})
		}
	}
}

// plant stores a mark in each thing that a file has, and returns what would give each away.
func plant(t *testing.T, dir string, size int) (marks map[string][]byte) {
	t.Helper()
	path := filepath.Join(dir, fmt.Sprint("planted-name-", size))
	check(t, os.WriteFile(path, bytes.Repeat([]byte("planted-data "), size/13+1)[:size], 0o644))
	check(t, errors.Join(
		unix.Setxattr(path, "user.planted-key", []byte("planted-value"), 0),
		os.Symlink("planted-target", path+"-link"),
		syncPath(path),
	))
	// An inode holds its other times as differences from this one.
	var st unix.Stat_t
	check(t, unix.Stat(path, &st))
	return map[string][]byte{"text": []byte("planted"), "time": binary.AppendVarint(binary.AppendVarint(nil, st.Ctim.Sec), st.Ctim.Nsec)}
}

// inReserve reports a file that only holds room.
func inReserve(path string) bool { return filepath.Base(filepath.Dir(path)) == "reserve" }

// findMarks returns the files under the given folders that hold a mark.
func findMarks(t *testing.T, marks map[string][]byte, folders ...string) (found []string) {
	t.Helper()
	for _, folder := range folders {
		for _, path := range slices.DeleteFunc(filesUnder(folder), inReserve) {
			data, err := os.ReadFile(path)
			if !errors.Is(err, os.ErrNotExist) {
				check(t, err)
			}
			for what, mark := range marks {
				if bytes.Contains(data, mark) {
					found = append(found, what+" in "+path)
				}
			}
		}
	}
	return found
}

func TestNothingPlantedShowsOnAMemberOrTheHost(t *testing.T) {
	t.Parallel()
	// The plain pool shows that the search would find each kind of place.
	for _, features := range []string{"", "encrypt", "encrypt,compress"} {
		t.Run(features, func(t *testing.T) {
			t.Parallel()
			p := onDirs(t, 3).initWith(features, "--code", "rs").set(`repair.delay = "0s"`)
			p.run("mount", "--daemon", p.mnt).exits(exitOK)
			cliAdopt(p)
			const size = 2*mib + 54321
			marks := plant(t, p.mnt, size)
			outgrowJournal(t, p.mnt)
			waitFor(t, "a checkpoint", func() bool { return len(filesUnder(filepath.Join(p.disks[0], "checkpoints"))) > 0 })
			marks["time"] = plant(t, p.mnt, 3000)["time"] // of a tail
			found := findMarks(t, marks, p.disks...)
			for _, path := range p.shardFiles(0) {
				if bytes.Contains(contentOf(t, path)[20:100], binary.AppendUvarint(nil, size)) {
					found = append(found, "size in "+path)
				}
			}

			// A file that is lost is named to the owner, but not in what stays on the host.
			p.ruined = true
			for _, path := range p.shardFiles(0) {
				check(t, os.Remove(path))
			}
			p.blank(1)
			p.run("repair").says("planted-name")
			p.waitStatus("the loss to be told", func(s output.Status) bool {
				return slices.ContainsFunc(s.Events, func(e output.Event) bool { return strings.Contains(e.Message, "could not be repaired") })
			})
			p.unmount()
			found = append(found, findMarks(t, marks, p.index)...)

			if features != "" && len(found) > 0 {
				t.Errorf("found %s", strings.Join(found, "\n"))
			}
			for _, place := range []string{"text.*shards", "size.*shards", "text.*journal", "time.*journal", "text.*checkpoints", "text.*badger", "text.*crfs.log"} {
				if features == "" && !slices.ContainsFunc(found, regexp.MustCompile(place).MatchString) {
					t.Errorf("in a plain pool the search finds no %s", place)
				}
			}
		})
	}
}

// forgeShard changes every page of a shard, and makes its checksums fit.
func forgeShard(t *testing.T, path string) {
	t.Helper()
	const payload = 4088
	data := contentOf(t, path)
	for page := range slices.Chunk(data[4*kib:], 4*kib) {
		place := binary.BigEndian.Uint64(page[payload:]) ^ xxh3.Hash(page[:payload])
		page[77] ^= 1
		binary.BigEndian.PutUint64(page[payload:], place^xxh3.Hash(page[:payload]))
	}
	overwrite(t, path, data)
}

// shardNumbered returns the disk and file that hold a shard of the pool's one stripe.
func (p *pool) shardNumbered(shard int) (disk int, path string) {
	p.t.Helper()
	for disk := range p.disks {
		if files := p.shardFiles(disk); len(files) == 1 && strings.HasSuffix(files[0], fmt.Sprintf(".%02d", shard)) {
			return disk, files[0]
		}
	}
	p.t.Fatalf("no disk holds shard %d alone", shard)
	return 0, ""
}

func TestChangedCiphertextIsNeverServed(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, code     string
		forged, absent []int // shards; the first are data, the last parity
		lost           bool
	}{
		{name: "data", code: "clay", forged: []int{0, 1}},
		{name: "parity that a degraded read needs", code: "rs", forged: []int{4}, absent: []int{0}},
		{name: "data and parity", code: "mbcr --tolerate 3 --helpers 4 --joint 2", forged: []int{0, 3}, absent: []int{1}},
		{name: "parity that no read meets", code: "mscr", forged: []int{3, 5}},
		{name: "too much", code: "rs", forged: []int{0, 4}, absent: []int{5}, lost: true},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			p := onDirs(t, 6).initWith("encrypt", codeFlags(c.code)...).set(holdRepairs).mount()
			data := randomBytes(1, 3*mib)
			check(t, os.WriteFile(p.path("file"), data, 0o644))
			p.unmount()
			var blamed, pulled []int
			sound := map[string][]byte{}
			for _, shard := range c.forged {
				disk, path := p.shardNumbered(shard)
				blamed, sound[path] = append(blamed, disk), contentOf(t, path)
				forgeShard(t, path)
			}
			for _, shard := range c.absent {
				disk, _ := p.shardNumbered(shard)
				pulled = append(pulled, disk)
			}
			p.pull(pulled...)
			p.mount("--read-only")
			if !c.lost {
				expectPages(t, p.path("file"), data, 100<<10)
				expectFile(t, p.path("file"), data)
			} else if got, err := os.ReadFile(p.path("file")); !errors.Is(err, syscall.EIO) || !bytes.HasPrefix(data, got) {
				t.Errorf("the read gave %d bytes and %v", len(got), err)
			}

			p.unmount()
			p.plug(pulled...)
			p.mount().run("scrub").exits(exitOK)
			p.expectState(output.Healthy)
			p.expectBlameOnly(blamed...)
			for path, want := range sound {
				expectFile(t, path, want)
			}
		})
	}
}

// A rebuild must not pass a changed shard on to the new disk.
func TestARebuildGoesAroundChangedCiphertext(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 6).initWith("encrypt", "--code", "clay").set(holdRepairs).mount()
	check(t, os.WriteFile(p.path("file"), randomBytes(1, 3*mib), 0o644))
	p.unmount()
	disk, lost := p.shardNumbered(0)
	_, helper := p.shardNumbered(4)
	want := contentOf(t, lost)
	forgeShard(t, helper)
	p.blank(disk)
	p.rebuild()
	if got := contentOf(t, lost); !bytes.Equal(got[4*kib:], want[4*kib:]) {
		t.Error("the new shard differs from the lost one")
	}
}

// forgeLastFrame changes the last frame of a file that has the given magic, and makes its checksum fit.
func forgeLastFrame(t *testing.T, path, magic string) {
	t.Helper()
	data := contentOf(t, path)
	if at := bytes.LastIndex(data, []byte(magic)); at >= 0 {
		frame := data[at:][:(20+int(binary.BigEndian.Uint32(data[at+16:]))+4*kib-1)/(4*kib)*4*kib]
		frame[80] ^= 1
		binary.BigEndian.PutUint64(frame[8:], xxh3.Hash(frame[16:]))
		overwrite(t, path, data)
	}
}

func TestChangedJournalsAndCheckpointsAreReadFromOtherDisks(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 5).initWith("encrypt").mount()
	want := writeTree(t, p.mnt, 1, 10, 100*kib)
	p.run("key add", p.newKeyFile("second", 2)).exits(exitOK)
	p.run("key remove", "2").exits(exitOK) // which writes a checkpoint
	later := writeTree(t, p.mnt, 2, 10, 100*kib)
	p.unmount()
	var forged []string
	for _, disk := range []int{0, 1} {
		for folder, magic := range map[string]string{"journal": "crfs-cmt", "checkpoints": "crfs-ckp"} {
			for _, path := range rotFiles(p, disk, folder) {
				forgeLastFrame(t, path, magic)
				forged = append(forged, path)
			}
		}
	}
	check(t, os.RemoveAll(p.index))
	expectTree(t, p.mount().mnt, want, later)
	p.run("scrub").exits(exitOK)
	p.expectState(output.Healthy)
	p.unmount()
	p.pull(2, 3)
	for _, folder := range []string{"journal", "checkpoints"} {
		if !slices.ContainsFunc(forged, func(path string) bool { return strings.Contains(path, folder) }) {
			t.Errorf("no %s was changed", folder)
		}
		for _, path := range rotFiles(p, 4, folder) {
			expectFile(t, strings.Replace(path, p.disks[4], p.disks[0], 1), contentOf(t, path))
		}
	}
}
