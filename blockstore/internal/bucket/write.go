package bucket

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
)

// An unfinished file waits for another Put, or for Sync.
type unfinished struct {
	last object        // that was begun
	done chan struct{} // closed once that is there, or err is set
	err  error
}

// change runs a call that needs the claim.
func (d *Disk) change(fn func() error) error {
	return d.do(func() error {
		if err := d.claim(false); err != nil {
			return err
		}
		return fn()
	})
}

// begin returns the first object of a new version.
func (d *Disk) begin(file string, r role) (o object) {
	d.locked(func() {
		d.serial++
		o = object{file: file, version: version{d.me.id, d.serial}, role: r}
	})
	return o
}

// next returns the object that continues o.
func (o object) next() object {
	o.role, o.offset, o.size = cmp.Or(o.role, appended), o.offset+o.size, 0
	return o
}

func (d *Disk) put(o object, data []byte) error {
	o.size = int64(len(data))
	d.link.Traffic().Written.Add(o.size)
	if err := d.objects.Put(d.life, o.key(), data); err != nil {
		return d.judged(err)
	}
	d.locked(func() {
		f := d.folder(path.Dir(o.file))
		f.add(o)
		d.supersede(f, o.file)
	})
	return nil
}

// commit is put for what the store relies on at once, so it succeeds only if no other writer has taken over.
func (d *Disk) commit(o object, data []byte) error {
	if err := d.put(o, data); err != nil {
		return err
	}
	if _, err := d.fence(); err != nil {
		return err
	}
	if path.Dir(o.file) == format.JournalDir {
		d.locked(func() { d.acknowledged = slices.MaxFunc([]object{d.acknowledged, o}, object.compare) })
	}
	d.wakeReaper()
	return nil
}

// Put copies the pages, which the caller may use again while a request that was given up is still being sent.
func (d *Disk) Put(p member.Put) error {
	return d.change(func() error {
		if p.Final != "" && p.Offset == 0 {
			return d.commit(d.begin(p.Final, head), slices.Concat(p.Pages...))
		}
		if err := d.full.refusal(); err != nil && p.Shard {
			return err
		}
		o, err := d.continuing(p)
		if err != nil {
			return err
		}
		d.uploading <- struct{}{}
		data := slices.Concat(p.Pages...)
		o.size = int64(len(data))
		u := &unfinished{last: o, done: make(chan struct{})}
		d.locked(func() { d.open[p.Name] = u })
		upload := func() {
			u.err = d.do(func() error { return d.put(o, data) })
			if p.Shard {
				d.full.note(u.err)
			}
			close(u.done)
			<-d.uploading
		}
		if p.Shard { // the next need not wait for the round trip, and Sync tells how it went
			go upload()
			return nil
		}
		upload()
		if u.err != nil {
			return errors.Join(u.err, d.remove(p.Name))
		}
		return nil
	})
}

// continuing returns the object for a Put.
func (d *Disk) continuing(p member.Put) (object, error) {
	u := d.finish(p.Name)
	file, temporary := strings.CutSuffix(p.Name, format.TempSuffix)
	switch {
	// A shard is one object, which replaces the last at once. As a draft it could be cleared away before a late head published it.
	case p.Offset == 0 && temporary && !p.Shard:
		return d.begin(file, draft), nil
	case p.Offset == 0:
		return d.begin(file, head), nil
	case u == nil || u.err != nil || u.last.next().offset != p.Offset || p.Final != "":
		return object{}, errors.New("a part of " + p.Name + " was lost")
	}
	return u.last.next(), nil
}

func (d *Disk) awaitUpload(name string) (u *unfinished) {
	d.locked(func() { u = d.open[name] })
	if u != nil {
		<-u.done
	}
	return u
}

// finish returns the file of that name which Put has begun, or nil, and forgets it.
func (d *Disk) finish(name string) *unfinished {
	u := d.awaitUpload(name)
	d.locked(func() { delete(d.open, name) })
	return u
}

// Sync needs no fence. What it finishes counts only once a commit names it, and that has one.
func (d *Disk) Sync(renames []member.Rename) (files []error, folders error) {
	for _, r := range renames {
		files = append(files, d.do(func() error { return d.settle(r) }))
	}
	return files, nil
}

func (d *Disk) settle(r member.Rename) error {
	switch u := d.finish(r.From); {
	case u != nil && u.err != nil:
		return u.err
	case r.From == r.To, u != nil && u.last.role == head && u.last.file == r.To:
		return nil
	case u != nil && u.last.role == draft && u.last.file == r.To:
		return d.put(object{file: r.To, version: u.last.version}, nil)
	}
	return d.change(func() error { return d.rename(r) })
}

// rename copies. The store renames only segments, which are small.
func (d *Disk) rename(r member.Rename) error {
	pieces, err := d.find(r.From)
	if err != nil {
		return err
	}
	if sizeOf(pieces) > format.MaxSegmentBytes {
		return fmt.Errorf("%s is too long for a segment", r.From)
	}
	data := make([]byte, sizeOf(pieces))
	if _, err := d.read(pieces, []member.Range{{Pages: [][]byte{data}}}); err != nil {
		return err
	}
	if err := d.commit(d.begin(r.To, head), data); err != nil {
		return err
	}
	return d.remove(r.From)
}

// Append makes an object of each commit, and so never touches one that was acknowledged.
func (d *Disk) Append(a member.Append) error {
	last := d.segment
	d.segment = object{}
	if a.Name == "" {
		return nil
	}
	return d.change(func() error {
		o := last.next()
		if a.Fresh {
			o = d.begin(a.Name, head)
		} else if last.file != a.Name {
			return errors.New("it has missed the start of the journal's segment")
		}
		data := slices.Concat(a.Pages...)
		o.size = int64(len(data))
		err := d.commit(o, data)
		if err == nil {
			d.segment = o
		}
		return err
	})
}

// Remove takes a file out of sight. Its objects go later, and a crash before that brings it back, as on a disk that was not synced.
func (d *Disk) Remove(name string) error {
	return d.change(func() error {
		d.awaitRoomInTrash()
		return d.remove(name)
	})
}

func (d *Disk) remove(name string) error {
	d.finish(name)
	f, err := d.listed(path.Dir(name), false)
	if err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	drafts := f.drafts(name)
	gone := f.take(name, func(o object) bool { return !drafts(o) })
	if file, temporary := strings.CutSuffix(name, format.TempSuffix); temporary {
		gone = append(gone, f.take(file, f.drafts(file))...)
	}
	if len(gone) == 0 {
		return &fs.PathError{Op: "remove", Path: name, Err: fs.ErrNotExist}
	}
	d.condemn(gone...)
	return nil
}
