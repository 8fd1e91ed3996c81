// Package local does a member's operations on a directory of this host. Beneath them it keeps
// the reserve, the order in which the disk's arm serves bulk work, and the files that are open.
package local

import (
	"cmp"
	"errors"
	"path"
	"slices"
	"sync"
	"syscall"
	"time"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/internal/disk"
)

// A Host opens the directories of a disk.Host.
type Host struct {
	disk.Host
	Budget *Budget
}

// Open implements member.Host.
func (h Host) Open(link *member.Link) (member.Disk, error) {
	return persist(h.Budget, link, probeTries, func() (member.Disk, error) { return h.open(link) })
}

func (h Host) open(link *member.Link) (member.Disk, error) {
	dir, err := h.Host.Open(link.Path)
	if err != nil {
		return nil, err
	}
	info, err := dir.Probe()
	if err != nil {
		return nil, errors.Join(err, dir.Close())
	}
	link.NoteInfo(info, link.BeginReading())
	d := &Disk{link: link, dir: dir, budget: h.Budget, reading: newOpenFiles(h.Budget), shardTurn: make(chan struct{}, 1), folders: map[string]bool{}}
	d.calls = make(chan struct{}, h.Budget.share().calls)
	h.Budget.join(d)
	return d, nil
}

// A Disk is a member.Disk, which explains its methods. It is safe for concurrent use, but for Append.
type Disk struct {
	link    *member.Link
	dir     disk.Dir
	budget  *Budget
	calls   chan struct{} // has a value for each call that may be opening something
	reserve reserve
	reading *openFiles
	segment segment
	// These are held while a whole shard is written or a group synced, and while one is read for a scrub or a repair. Two at once would have the arm go to and fro.
	shardTurn chan struct{}
	readTurn  elevator

	mu      sync.Mutex      // guards the rest, and is never held during a call
	folders map[string]bool // that are known to exist durably
	writing []*file         // in an order that a serial run repeats
}

// Close implements member.Disk.
func (d *Disk) Close() {
	d.budget.leave(d)
	d.mu.Lock()
	files := d.writing
	d.writing = nil
	d.mu.Unlock()
	// Nothing that was acknowledged depends on these handles.
	_ = d.dir.Close()
	d.reading.closeAll()
	for _, f := range files {
		_ = f.file.Close()
	}
}

// Measure closes the link if the directory has gone, and not if the host could not look.
func (d *Disk) Measure() error {
	if !d.link.Open() {
		return d.link.Fault()
	}
	reading := d.link.BeginReading()
	info, err := persist(d.budget, d.link, probeTries, func() (disk.Info, error) {
		return member.Peek(d.link, func() (disk.Info, error) {
			return d.dir.Probe(format.LabelNames[0], format.LabelNames[1], format.JournalDir)
		})
	})
	if disk.Shortage(err) {
		return err
	}
	if err != nil {
		d.link.Close(err)
		return err
	}
	d.link.NoteInfo(info, reading)
	return nil
}

func (d *Disk) remeasure() { _ = d.Measure() } // its failure closes the link, which fails the next call

// Lock implements member.Disk.
func (d *Disk) Lock() error {
	if err := d.do(d.dir.Lock); err != nil {
		return err
	}
	_ = d.findReserve() // one that cannot be listed counts as none, which only lessens the room
	return nil
}

// List implements member.Disk.
func (d *Disk) List(folder string) ([]string, error) {
	return call(d, func() ([]string, error) { return d.dir.List(folder) })
}

// Read implements member.Disk.
func (d *Disk) Read(r *member.Read) ([]member.Got, error) {
	if r.Bulk {
		// The filesystem may have put consecutive shards far apart, so that reading them in the order of their stripes costs a seek each.
		place, _ := budgeted(d, probeTries, r.Unwanted, func() (uint64, error) { // the read meets any failure again
			return member.Peek(d.link, func() (uint64, error) { return d.dir.Locate(r.Name), nil })
		})
		turn := d.readTurn.join(place)
		defer d.readTurn.leave(turn)
		select {
		case <-turn:
		case <-d.link.Closed():
		case <-r.Unwanted:
			return nil, member.ErrUnwanted
		}
	}
	tries := changeTries // labels and the journal are read on the way to changes
	if r.Often || r.Bulk {
		tries = readTries
	}
	return budgeted(d, tries, r.Unwanted, func() ([]member.Got, error) {
		got, err := d.readNow(r)
		if i := slices.IndexFunc(got, func(g member.Got) bool { return disk.Shortage(g.Err) }); i >= 0 {
			return nil, got[i].Err
		}
		return got, err
	})
}

func (d *Disk) readNow(r *member.Read) ([]member.Got, error) {
	r.Started.Store(new(time.Now()))
	if r.Often {
		return member.Inline(d.link, func() ([]member.Got, error) { return d.readKept(r) })
	}
	return member.Call(d.link, func() ([]member.Got, error) {
		d.reading.forget(r.Name) // a file that is kept open may have been deleted or replaced
		file, err := d.dir.Open(r.Name)
		if err != nil {
			return nil, err
		}
		return d.readRanges(file, r.Ranges), file.Close()
	})
}

func (d *Disk) readKept(r *member.Read) ([]member.Got, error) {
	file, err := d.reading.acquire(d.dir, r.Name)
	if err != nil {
		return nil, err
	}
	got := d.readRanges(file, r.Ranges)
	d.reading.release(file)
	if slices.ContainsFunc(got, func(g member.Got) bool { return g.Err != nil }) {
		d.reading.forget(r.Name)
	}
	return got, nil
}

func (d *Disk) readRanges(file disk.File, ranges []member.Range) []member.Got {
	got := make([]member.Got, len(ranges))
	for i, r := range ranges {
		got[i].Bytes, got[i].Err = file.ReadAt(r.Pages, r.Offset)
		d.link.Traffic().Read.Add(int64(got[i].Bytes))
	}
	return got
}

// Remove implements member.Disk.
func (d *Disk) Remove(name string) error {
	_ = d.unfinished(name).close() // it is being deleted
	d.mu.Lock()
	delete(d.folders, name)
	d.mu.Unlock()
	return d.do(func() error {
		d.reading.forget(name)
		return d.dir.Remove(name)
	})
}

func (d *Disk) rename(from, to string) error {
	return d.do(func() error {
		defer d.reading.forget(to)
		d.reading.forget(to)
		return d.dir.Rename(from, to)
	})
}

func (d *Disk) syncFolder(name string) error {
	final, err := call(d, func() (final, err error) {
		err = d.dir.SyncDir(name)
		if errors.Is(err, syscall.ENOMEM) { // it may be the fsync's, which is never tried again
			return err, nil
		}
		return nil, err
	})
	return cmp.Or(err, final)
}

// Mkdir also forgets which other folders exist, as it is called when some may have gone.
func (d *Disk) Mkdir(name string) error {
	d.mu.Lock()
	clear(d.folders)
	d.mu.Unlock()
	return d.ensureFolder(name)
}

// ensureFolder makes a folder exist durably, with I/O only the first time.
func (d *Disk) ensureFolder(name string) error {
	d.mu.Lock()
	known := d.folders[name]
	d.mu.Unlock()
	if known {
		return nil
	}
	err := d.withReserve(0, 0, func() error { return d.do(func() error { return d.dir.Mkdir(name) }) })
	if err != nil {
		return err
	}
	if err := d.syncFolder(path.Dir(name)); err != nil {
		_ = d.Remove(name) // if it is empty, so that the next try starts afresh
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.folders[name] = true
	return nil
}
