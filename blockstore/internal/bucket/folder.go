package bucket

import (
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"

	"crfs/blockstore/internal/format"
	"crfs/internal/s3"
)

// A folder is what is known of the objects with one prefix. A listing only adds to it, so one that lags hides nothing that was put since.
type folder struct {
	listing sync.Mutex // held while it is listed

	listed  bool
	files   map[string][]object // by name, and then in order
	folders []string
}

// folder needs mu held.
func (d *Disk) folder(dir string) *folder {
	f := d.folders[dir]
	if f == nil {
		f, _ = d.shardFolders.Get(dir)
	}
	if f != nil {
		return f
	}
	f = &folder{files: map[string][]object{}}
	if strings.HasPrefix(dir, format.ShardDir+"/") {
		d.shardFolders.Add(dir, f)
	} else {
		d.folders[dir] = f
	}
	return f
}

func (f *folder) add(o object) {
	if i, known := slices.BinarySearchFunc(f.files[o.file], o, object.compare); !known {
		f.files[o.file] = slices.Insert(f.files[o.file], i, o)
	}
}

// take removes those of a file's objects that pass the test, and returns them.
func (f *folder) take(file string, test func(object) bool) (taken []object) {
	var kept []object
	for _, o := range f.files[file] {
		if test(o) {
			taken = append(taken, o)
		} else {
			kept = append(kept, o)
		}
	}
	f.files[file] = kept
	if len(kept) == 0 {
		delete(f.files, file)
	}
	return taken
}

// current returns the highest version of a file that is more than drafts.
func (f *folder) current(file string) (v version, ok bool) {
	for _, o := range slices.Backward(f.files[file]) {
		if o.role != draft {
			return o.version, true
		}
	}
	return v, false
}

// pieces returns the objects of the current version.
func (f *folder) pieces(file string) []object {
	v, ok := f.current(file)
	return slices.DeleteFunc(slices.Clone(f.files[file]), func(o object) bool { return !ok || o.version != v })
}

// drafts returns a test for the objects that no head has published.
func (f *folder) drafts(file string) func(object) bool {
	v, ok := f.current(file)
	return func(o object) bool { return !ok || o.version.compare(v) > 0 }
}

// names shows drafts as a temporary file, for the store to delete when it sees fit.
func (f *folder) names() []string {
	names := slices.Clone(f.folders)
	for file, objects := range f.files {
		if _, ok := f.current(file); ok {
			names = append(names, path.Base(file))
		}
		if slices.ContainsFunc(objects, f.drafts(file)) {
			names = append(names, path.Base(file)+format.TempSuffix)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// last returns the object that was put last.
func (f *folder) last() (last object) {
	for _, objects := range f.files {
		last = slices.MaxFunc([]object{last, objects[len(objects)-1]}, object.compare)
	}
	return last
}

// listed returns a folder that has been listed, with again just now.
func (d *Disk) listed(dir string, again bool) (f *folder, err error) {
	if err := d.survey(false); err != nil {
		return nil, err
	}
	d.locked(func() { f = d.folder(dir) })
	f.listing.Lock()
	defer f.listing.Unlock()
	d.locked(func() { again = again || !f.listed })
	if !again {
		return f, nil
	}
	entries, err := d.list(strings.TrimPrefix(dir+"/", "./"))
	if err != nil {
		return nil, err
	}
	d.locked(func() {
		if dir == format.JournalDir && !f.listed && d.me == (writer{}) {
			d.firstJournal = map[string]bool{}
			for _, e := range entries {
				d.firstJournal[e.Key] = true
			}
		}
		d.merge(f, entries)
	})
	return f, nil
}

func (d *Disk) list(prefix string) (entries []s3.Entry, err error) {
	err = d.objects.List(d.life, prefix, false, func(e s3.Entry) bool {
		entries = append(entries, e)
		return true
	})
	return entries, d.judged(err)
}

// merge needs mu held.
func (d *Disk) merge(f *folder, entries []s3.Entry) {
	f.listed, f.folders = true, nil
	for _, e := range entries {
		switch o := parseObject(e); {
		case e.Key == writersDir:
		case strings.HasSuffix(e.Key, "/"):
			f.folders = append(f.folders, path.Base(e.Key))
		case d.counts(o):
			f.add(o)
		case d.lineage.hidden[o.writer]:
			d.condemn(o)
		}
	}
	for _, file := range slices.Collect(maps.Keys(f.files)) {
		d.supersede(f, file)
	}
}

// counts needs mu held.
func (d *Disk) counts(o object) bool {
	_, hidden := d.lineage.hidden[o.writer]
	_, condemned := d.condemned[o.key()]
	return !hidden && !condemned
}

// supersede condemns the versions of a file that a higher one has replaced. It needs mu held.
func (d *Disk) supersede(f *folder, file string) {
	if v, ok := f.current(file); ok && d.me != (writer{}) && f.files[file][0].version != v {
		d.condemn(f.take(file, func(o object) bool { return o.version.compare(v) < 0 })...)
	}
}

// List asks the server again only for shards. The rest changes by this writer's hand alone.
func (d *Disk) List(dir string) (names []string, err error) {
	err = d.do(func() error {
		f, err := d.listed(dir, strings.HasPrefix(dir, format.ShardDir))
		if err != nil {
			return err
		}
		bare := false
		d.locked(func() { names, bare = f.names(), dir == "." && len(f.files) == 0 })
		if bare {
			names, err = d.withoutEmpty(names)
		}
		return err
	})
	return names, err
}

// withoutEmpty leaves out the member's folders that hold nothing, which some servers go on listing after a wipe.
func (d *Disk) withoutEmpty(folders []string) (kept []string, err error) {
	for _, name := range folders {
		holds := !slices.Contains([]string{format.JournalDir, format.CheckpointDir, format.ShardDir}, name)
		if !holds {
			err = d.objects.List(d.life, name+"/", true, func(e s3.Entry) bool {
				d.locked(func() { holds = !strings.HasSuffix(e.Key, "/") && d.counts(parseObject(e)) })
				return !holds
			})
		}
		if err != nil {
			return nil, d.judged(err)
		}
		if holds {
			kept = append(kept, name)
		}
	}
	return kept, nil
}

// find returns a file's objects. It says that one is missing only after a listing of its own.
func (d *Disk) find(file string) (pieces []object, err error) {
	for _, again := range []bool{false, true} {
		f, err := d.listed(path.Dir(file), again)
		if err != nil {
			return nil, err
		}
		d.locked(func() { pieces = f.pieces(file) })
		if len(pieces) > 0 {
			return pieces, nil
		}
	}
	return nil, &fs.PathError{Op: "open", Path: file, Err: fs.ErrNotExist}
}
