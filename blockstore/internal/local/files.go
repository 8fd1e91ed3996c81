package local

import (
	"errors"
	"path"
	"slices"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/member"
	"crfs/internal/disk"
)

// A file is open for writing. It belongs to one goroutine at a time.
type file struct {
	disk   *Disk
	file   disk.File
	name   string
	keep   int64 // of the reserve
	size   int64
	put    bool // it waits for another Put or a Sync; guarded by the disk's mu
	parked bool // it is synced and closed already; likewise
}

// Put implements member.Disk.
func (d *Disk) Put(p member.Put) error {
	if p.Offset > 0 {
		f := d.unfinished(p.Name)
		if f == nil {
			return errors.New("the start of " + p.Name + " was lost")
		}
		if p.Offset != f.size {
			f.discard()
			return errors.New("a part of " + p.Name + " was lost")
		}
		return f.writeOrDiscard(p.Pages, p.Offset)
	}
	if p.Shard {
		d.shardTurn <- struct{}{}
		defer func() { <-d.shardTurn }()
		if err := d.ensureFolder(path.Dir(p.Name)); err != nil {
			return err
		}
	}
	// If the member is full, the file is begun anew. Some filesystems report that only at the sync.
	err := d.withReserve(0, p.Keep, func() error { return d.begin(p) })
	if err != nil || p.Final == "" {
		return err
	}
	return d.syncFolder(path.Dir(p.Final))
}

func (d *Disk) begin(p member.Put) error {
	f, err := d.create(p.Name, p.Keep)
	if err == nil && len(p.Pages) > 0 {
		err = f.writeOrDiscard(p.Pages, 0)
	}
	if err != nil {
		return err
	}
	if p.Final != "" {
		return f.finish(p.Final)
	}
	if p.Shard {
		if err := f.parkIfCrowded(); err != nil {
			return err
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	f.put = true
	return nil
}

// unfinished returns the file of that name which Put has begun, or nil.
func (d *Disk) unfinished(name string) *file {
	d.mu.Lock()
	defer d.mu.Unlock()
	if i := slices.IndexFunc(d.writing, func(f *file) bool { return f.put && f.name == name }); i >= 0 {
		return d.writing[i]
	}
	return nil
}

// Sync implements member.Disk.
func (d *Disk) Sync(renames []member.Rename) (files []error, folderErr error) {
	// A commit of the member's own journal is two writes. A shard between them would cost two more seeks.
	d.shardTurn <- struct{}{}
	defer func() { <-d.shardTurn }()
	var folders []string
	for _, r := range renames {
		if !slices.Contains(folders, path.Dir(r.To)) {
			folders = append(folders, path.Dir(r.To))
		}
	}
	count := len(renames)
	errs := make([]error, count+len(folders))
	step := func(i int) {
		if i < count {
			errs[i] = d.settle(renames[i])
		} else {
			errs[i] = d.syncFolder(folders[i-count])
		}
	}
	// Names that are final already are synced beside the data, so that one commit of the member's own journal serves both.
	if slices.ContainsFunc(renames, func(r member.Rename) bool { return r.From != r.To }) {
		d.link.Run.Parallel(count, step)
		d.link.Run.Parallel(len(folders), func(i int) { step(count + i) })
	} else {
		d.link.Run.Parallel(len(errs), step)
	}
	return errs[:count], errors.Join(errs[count:]...)
}

func (d *Disk) settle(r member.Rename) error {
	if f := d.unfinished(r.From); f != nil {
		return f.finish(r.To)
	}
	if !d.link.Open() { // closing has taken the file
		return d.link.Fault()
	}
	if r.From == r.To {
		return nil
	}
	return d.rename(r.From, r.To)
}

func (d *Disk) create(name string, keep int64) (*file, error) {
	return call(d, func() (*file, error) {
		handle, err := d.dir.Create(name)
		if err != nil {
			return nil, err
		}
		d.mu.Lock()
		defer d.mu.Unlock()
		if !d.link.Open() {
			return nil, errors.Join(d.link.Fault(), handle.Close())
		}
		f := &file{disk: d, file: handle, name: name, keep: keep}
		d.writing = append(d.writing, f)
		return f, nil
	})
}

func (f *file) writeOrDiscard(pages [][]byte, off int64) error {
	err := f.write(pages, off, false)
	if err != nil {
		f.discard()
	}
	return err
}

// write makes a write that ran out of space or memory again, but only where pages may be written twice. A failed fsync is never tried again.
func (f *file) write(pages [][]byte, off int64, sync bool) (failure error) {
	link, size := f.disk.link, int64(buffers.Len(pages))
	growth := max(0, off+size-f.size)
	f.size += growth
	tries := 1
	if link.Room().Local {
		tries = changeTries
	}
	_ = f.disk.withReserve(growth, f.keep, func() error { // its error is among failure
		link.Traffic().Written.Add(size)
		syncErr, err := persist(f.disk.budget, link, tries, func() (syncErr, err error) {
			return member.Call(link, func() (syncErr, err error) {
				if err := f.file.WriteAt(pages, off); err != nil || !sync {
					return nil, err
				}
				return f.file.Sync(), nil
			})
		})
		failure = errors.Join(err, syncErr)
		if !link.Room().Local {
			return nil
		}
		return err
	})
	return failure
}

// close reports what a network filesystem had held back. f may be nil.
func (f *file) close() error {
	if f == nil {
		return nil
	}
	d := f.disk
	return d.link.Do(func() error {
		d.mu.Lock()
		open := slices.Contains(d.writing, f) && !f.parked
		d.writing = slices.DeleteFunc(d.writing, func(other *file) bool { return other == f })
		d.mu.Unlock()
		if !open {
			return nil
		}
		return f.file.Close()
	})
}

// parkIfCrowded syncs and closes a whole file now, if its member may hold no more open. That costs a flush of its own.
func (f *file) parkIfCrowded() error {
	d, open := f.disk, 0
	d.mu.Lock()
	for _, other := range d.writing {
		if !other.parked {
			open++
		}
	}
	d.mu.Unlock()
	if open <= d.budget.share().unsynced {
		return nil
	}
	err := d.link.Do(f.file.Sync)
	if err == nil {
		d.mu.Lock()
		f.parked = true
		d.mu.Unlock()
		err = d.link.Do(f.file.Close)
	}
	if err != nil {
		f.discard()
	}
	return err
}

// discard deletes a file that will not be finished, so that a failed write leaves nothing behind.
func (f *file) discard() {
	// What cannot be deleted now is found when the member's folders are next listed.
	_ = f.close()
	_ = f.disk.Remove(f.name)
}

// finish syncs and closes the file, and gives it its final name, which is not durable yet.
func (f *file) finish(name string) (err error) {
	defer func() {
		if err != nil {
			f.discard()
		}
	}()
	if !f.parked {
		if err := f.disk.link.Do(f.file.Sync); err != nil {
			return err
		}
	}
	if err := f.close(); err != nil || name == f.name {
		return err
	}
	if err := f.disk.rename(f.name, name); err != nil {
		return member.RenameError{Err: err}
	}
	return nil
}
