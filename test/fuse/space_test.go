package fuse_test

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func spaceOf(t *testing.T, dir string) (st unix.Statfs_t) {
	t.Helper()
	check(t, unix.Statfs(dir, &st))
	return st
}

func spaceFree(t *testing.T, dir string) int64 {
	st := spaceOf(t, dir)
	return int64(st.Bavail) * st.Bsize
}

func spaceUsed(t *testing.T, p *pool) int64 {
	st := spaceOf(t, p.mnt)
	return int64(st.Blocks-st.Bfree) * st.Bsize
}

// spaceOnMembers sums the files on all members but for their reserves, and gives the time of their last change.
func spaceOnMembers(p *pool) (bytes int64, changed time.Time) {
	for _, disk := range p.disks {
		// Files come and go meanwhile.
		_ = filepath.WalkDir(disk, func(path string, _ fs.DirEntry, _ error) error {
			if info, err := os.Lstat(path); err == nil && info.Mode().IsRegular() && filepath.Base(filepath.Dir(path)) != "reserve" {
				if bytes += info.Size(); info.ModTime().After(changed) {
					changed = info.ModTime()
				}
			}
			return nil
		})
	}
	return bytes, changed
}

// spaceSettles waits until the members hold at most limit bytes, and have been left alone for longer than any timer of the daemon's.
func spaceSettles(t *testing.T, p *pool, limit int64) {
	t.Helper()
	var bytes int64
	var changed time.Time
	if !eventually(func() bool {
		bytes, changed = spaceOnMembers(p)
		return bytes <= limit && time.Since(changed) > 5*time.Second
	}) {
		t.Fatalf("the members hold %d bytes, last changed %v ago; want at most %d, and quiet", bytes, time.Since(changed), limit)
	}
	t.Logf("the members settled at %d bytes, of %d allowed", bytes, limit)
}

func TestSpaceComesBackAfterOverwrites(t *testing.T) {
	t.Parallel()
	const size, block = 96 * mib, 64 * kib
	p := onDirs(t, 3).init().mount()
	want, rng := mixedBytes(1, size), rand.New(rand.NewPCG(1, 1))
	check(t, os.WriteFile(p.path("file"), want, 0o644))
	f := posixOpen(t, p.path("file"), unix.O_DIRECT)
	for i := range 4 * size / block {
		off := rng.IntN(size/block) * block
		want[off] = byte(i)
		posixWriteAt(t, f, want[off:off+block], int64(off))
	}
	check(t, f.Close())
	spaceSettles(t, p, size*3/2*5/4)
	expectFile(t, f.Name(), want)
}

func TestSpaceOfSmallFiles(t *testing.T) {
	t.Parallel()
	const files = 20000
	p := onDirs(t, 6).init().mount()
	data := randomBytes(1, kib)
	for i := range files {
		dir := p.path(fmt.Sprint("folder-", i/1000))
		if i%1000 == 0 {
			check(t, os.Mkdir(dir, 0o755))
		}
		check(t, os.WriteFile(fmt.Sprintf("%s/file-%06d.txt", dir, i), data, 0o644))
	}
	spaceSettles(t, p, 2*files*kib*3/2)
}

// spaceFill writes files until one fails, and returns the bytes of those that were closed without an error.
func spaceFill(t *testing.T, p *pool, data []byte) (files int, bytes int64) {
	t.Helper()
	for ; ; files++ {
		err := os.WriteFile(p.path(fmt.Sprint(files)), data, 0o644)
		if errors.Is(err, syscall.ENOSPC) {
			return files, int64(files) * int64(len(data))
		}
		check(t, err)
	}
}

func spaceExpectNear(t *testing.T, shown, took int64) {
	t.Helper()
	if t.Logf("df showed %d bytes free, and the pool took %d", shown, took); took < shown*95/100 || took > shown*105/100 {
		t.Error("that is not within 5%")
	}
}

func TestSpaceOfAFullPool(t *testing.T) {
	t.Parallel()
	p := onLoops(t, 3, 512*mib)
	raw := 2 * spaceFree(t, p.disks[0])
	p.init().mount()
	shown, data := spaceFree(t, p.mnt), randomBytes(1, 4*mib)
	if t.Logf("df shows %d bytes of %d", shown, raw); shown < raw*9/10 {
		t.Error("more than a tenth is held back")
	}
	files, took := spaceFill(t, p, data)
	spaceExpectNear(t, shown, took)

	p.unmount()
	p.blank(0)
	p.run("repair").exits(exitOK)
	p.mount()
	// Half of every stripe is freed, so only compaction can win the space back.
	for i := 0; i < 40; i += 2 {
		check(t, errors.Join(os.Remove(p.path(fmt.Sprint(i))), os.Truncate(p.path(fmt.Sprint(i+1)), 3*mib)))
	}
	again := randomBytes(2, 80*mib)
	check(t, os.WriteFile(p.path("again"), again, 0o644))
	expectFile(t, p.path("again"), again)
	expectFile(t, p.path("1"), data[:3*mib])
	for i := 40; i < files; i++ {
		expectFile(t, p.path(fmt.Sprint(i)), data)
	}
}

func TestSpaceOnASharedFilesystem(t *testing.T) {
	t.Parallel()
	p := newPool(t)
	disk := p.addLoop(512 * mib)
	p.disks = nil
	for i := range 3 {
		p.disks = append(p.disks, filepath.Join(disk, fmt.Sprint(i)))
		check(t, os.Mkdir(p.disks[i], 0o755))
	}
	p.init().mount()
	before := spaceFree(t, p.mnt)
	other := posixOpen(t, filepath.Join(disk, "another program's"), 0)
	check(t, errors.Join(unix.Fallocate(int(other.Fd()), 0, 0, 90*mib), other.Close()))
	waitFor(t, "df to notice", func() bool { return spaceFree(t, p.mnt) < before-55*mib })
	shown := spaceFree(t, p.mnt)
	data := randomBytes(1, mib)
	_, took := spaceFill(t, p, data)
	spaceExpectNear(t, shown, took)
	spaceStopsAnEndlessWriter(t, p, data)
}

// spaceStopsAnEndlessWriter expects write itself to fail on a full pool.
func spaceStopsAnEndlessWriter(t *testing.T, p *pool, data []byte) {
	f := posixOpen(t, p.path("1"), 0)
	var err error
	for written := 0; err == nil && written < 8<<10; written++ {
		_, err = f.Write(data)
	}
	posixFails(t, syscall.ENOSPC, err)
	check(t, f.Close())
	for i := range 20 {
		check(t, os.Remove(p.path(fmt.Sprint(i+2))))
	}
	check(t, os.WriteFile(f.Name(), data, 0o644))
	expectFile(t, f.Name(), data)
}

// Nothing comes between the deletion and the next call, which so races with all that the daemon does to free the file.
func TestSpaceOfADeletedFileIsThereAtOnce(t *testing.T) {
	t.Parallel()
	p := onLoops(t, 3, 64*mib).init().mount()
	data := randomBytes(2, 8*mib)
	for round := range 8 {
		check(t, os.WriteFile(p.path("after"), nil, 0o644))
		p.fillUp("big")
		if round%4 >= 2 { // a new mount is still comparing the members' files with its records
			p.remount()
		}
		after := posixOpen(t, p.path("after"), 0)
		check(t, os.Remove(p.path("big")))
		if round%2 == 1 {
			check(t, unix.Fallocate(int(after.Fd()), 0, 0, int64(len(data))))
		}
		posixWriteAt(t, after, data, 0)
		check(t, after.Close())
		expectFile(t, after.Name(), data)
	}
}
