// Package slowdisk makes any disk.Host as slow as spinning disks on a shared
// bus, in real time, for benchmarks.
package slowdisk

import (
	"sync"
	"time"

	"crfs/internal/disk"
)

// Config describes the hardware. A zero field costs nothing.
type Config struct {
	Seek    time.Duration // for each access that does not continue the disk's previous one
	Flush   time.Duration // for each Sync and SyncDir
	Rate    float64       // bytes a second of each disk
	BusRate float64       // bytes a second of all disks together
}

// A Host takes each path for one disk with one head, which serves calls in turn.
//
// Calls book their time on a timeline and sleep until their booking ends, so
// that neither the wrapped host's own time nor late wake-ups add up.
type Host struct {
	inner  disk.Host
	config Config

	mu      sync.Mutex // guards the rest, and all heads
	heads   map[string]*head
	busFree time.Time
}

type head struct {
	free time.Time     // when its last booking ends
	late time.Duration // how far the last sleeper overslept
	name string        // the file under it
	off  int64
}

// New wraps inner.
func New(inner disk.Host, config Config) *Host {
	return &Host{inner: inner, config: config, heads: map[string]*head{}}
}

// Open implements disk.Host.
func (h *Host) Open(path string) (disk.Dir, error) {
	inner, err := h.inner.Open(path)
	if err != nil {
		return nil, err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.heads[path] == nil {
		h.heads[path] = &head{}
	}
	return &dir{Dir: inner, host: h, head: h.heads[path]}, nil
}

type dir struct {
	disk.Dir
	host *Host
	head *head
}

func (d *dir) Create(name string) (disk.File, error) { return d.wrap(d.Dir.Create, name) }

func (d *dir) Open(name string) (disk.File, error) { return d.wrap(d.Dir.Open, name) }

func (d *dir) wrap(open func(string) (disk.File, error), name string) (disk.File, error) {
	inner, err := open(name)
	if err != nil {
		return nil, err
	}
	return &file{File: inner, dir: d, name: name}, nil
}

func (d *dir) SyncDir(name string) error {
	defer d.sleepUntil(d.flush())
	return d.Dir.SyncDir(name)
}

func (d *dir) flush() (end time.Time) {
	if d.host.config.Flush == 0 {
		return time.Now()
	}
	d.host.mu.Lock()
	defer d.host.mu.Unlock()
	return d.book(time.Now(), d.host.config.Flush, 0)
}

func (d *dir) transfer(arrived time.Time, name string, off int64, size int) (end time.Time) {
	busy := timeFor(size, d.host.config.Rate)
	d.host.mu.Lock()
	defer d.host.mu.Unlock()
	if d.head.name != name || d.head.off != off {
		busy += d.host.config.Seek
	}
	d.head.name, d.head.off = name, off+int64(size)
	return d.book(arrived, busy, timeFor(size, d.host.config.BusRate))
}

// book returns when both the head and the bus are done with a call. Each has a
// queue of its own, so a disk that seeks does not hold up the bus.
func (d *dir) book(arrived time.Time, onHead, onBus time.Duration) time.Time {
	arrived = arrived.Add(-d.head.late) // when it would have come after an exact sleep
	d.head.free = later(arrived, d.head.free).Add(onHead)
	if onBus > 0 {
		d.host.busFree = later(arrived, d.host.busFree).Add(onBus)
		d.head.free = later(d.head.free, d.host.busFree)
	}
	return d.head.free
}

// maxLate keeps a stall of the whole process from turning into free time.
const maxLate = 10 * time.Millisecond

func (d *dir) sleepUntil(end time.Time) {
	time.Sleep(time.Until(end))
	d.host.mu.Lock()
	defer d.host.mu.Unlock()
	d.head.late = min(time.Since(end), maxLate)
}

func timeFor(size int, rate float64) time.Duration {
	if rate == 0 {
		return 0
	}
	return time.Duration(float64(size) * float64(time.Second) / rate)
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

type file struct {
	disk.File
	dir  *dir
	name string
}

func (f *file) ReadAt(bufs [][]byte, off int64) (int, error) {
	arrived := time.Now()
	n, err := f.File.ReadAt(bufs, off)
	f.dir.sleepUntil(f.dir.transfer(arrived, f.name, off, n))
	return n, err
}

func (f *file) WriteAt(bufs [][]byte, off int64) error {
	size := 0
	for _, buf := range bufs {
		size += len(buf)
	}
	defer f.dir.sleepUntil(f.dir.transfer(time.Now(), f.name, off, size))
	return f.File.WriteAt(bufs, off)
}

func (f *file) Sync() error {
	defer f.dir.sleepUntil(f.dir.flush())
	return f.File.Sync()
}
