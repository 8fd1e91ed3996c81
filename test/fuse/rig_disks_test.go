package fuse_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"crfs/test/loopdisk"
)

// A bay holds a disk that can be pulled, plugged in again, or swapped for a blank one.
type bay interface {
	Pull() error
	Plug() error
	Blank() error
}

// A plainDir plays a disk: pulling it moves it aside.
type plainDir string

func (d plainDir) aside() string { return string(d) + ".pulled" }

func (d plainDir) Pull() error { return os.Rename(string(d), d.aside()) }

func (d plainDir) Plug() error { return os.Rename(d.aside(), string(d)) }

func (d plainDir) Blank() error {
	if _, err := os.Lstat(d.aside()); errors.Is(err, fs.ErrNotExist) {
		if err := d.Pull(); err != nil {
			return err
		}
	}
	// The old disk goes out of the way whole, as the daemon may still be writing to it.
	bin, err := os.MkdirTemp(filepath.Dir(string(d)), "discarded")
	if err != nil {
		return err
	}
	return errors.Join(os.Rename(d.aside(), filepath.Join(bin, "disk")), os.Mkdir(string(d), 0o755))
}

// onDirs returns a pool of n empty directories, ready for init.
func onDirs(t testing.TB, n int) *pool {
	t.Helper()
	p := newPool(t)
	for range n {
		p.addDir()
	}
	return p
}

// onLoops returns a pool of n ext4 disks of one size, ready for init. It needs root.
func onLoops(t testing.TB, n int, size int64) *pool {
	t.Helper()
	p := newPool(t)
	for range n {
		p.addLoop(size)
	}
	return p
}

// addDir makes one more bay, and returns its path. It tells crfs nothing.
func (p *pool) addDir() string {
	p.t.Helper()
	path := filepath.Join(p.dir, fmt.Sprintf("d%d", len(p.disks)))
	check(p.t, os.Mkdir(path, 0o755))
	return p.addBay(path, plainDir(path))
}

// addLoop is addDir for a loop disk.
func (p *pool) addLoop(size int64) string {
	p.t.Helper()
	if err := loopdisk.Available(); err != nil {
		skipOrFail(p.t, err.Error())
	}
	set, err := loopdisk.Create(filepath.Join(p.dir, fmt.Sprintf("bay%d", len(p.disks))), size)
	check(p.t, err)
	p.teardown = append(p.teardown, set.Destroy)
	return p.addBay(set.Disks[0].Path, set.Disks[0])
}

func (p *pool) addBay(path string, b bay) string {
	p.disks, p.bays = append(p.disks, path), append(p.bays, b)
	return path
}

// loop returns a loop disk, to stall or to measure.
func (p *pool) loop(disk int) *loopdisk.Disk { return p.bays[disk].(*loopdisk.Disk) }

// deviceIO sums the counters of the given loop disks.
func (p *pool) deviceIO(disks ...int) (sum loopdisk.Counters) {
	p.t.Helper()
	for _, i := range disks {
		one, err := p.loop(i).IO()
		check(p.t, err)
		sum.Read, sum.Written, sum.Requests = sum.Read+one.Read, sum.Written+one.Written, sum.Requests+one.Requests
	}
	return sum
}

// all numbers the disks, from 0.
func (p *pool) all() (disks []int) {
	for i := range p.disks {
		disks = append(disks, i)
	}
	return disks
}

func (p *pool) pull(disks ...int)  { p.t.Helper(); p.each(bay.Pull, disks) }
func (p *pool) plug(disks ...int)  { p.t.Helper(); p.each(bay.Plug, disks) }
func (p *pool) blank(disks ...int) { p.t.Helper(); p.each(bay.Blank, disks) }

func (p *pool) each(action func(bay) error, disks []int) {
	p.t.Helper()
	for _, i := range disks {
		check(p.t, action(p.bays[i]))
	}
}

// powerCut loses all that the loop disks had not made durable, and the daemon.
func (p *pool) powerCut() {
	p.t.Helper()
	p.freeze()
	p.pull(p.all()...)
	p.kill()
	p.plug(p.all()...)
}
