package blockstore

import (
	"errors"
	"io/fs"
	"path"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"crfs/internal/disk"
)

const tempSuffix = ".tmp"

func totalLen(bufs [][]byte) (n int) {
	for _, buf := range bufs {
		n += len(buf)
	}
	return n
}

func (l *link) list(name string) ([]string, error) {
	return call(l, func() ([]string, error) { return l.dir.List(name) })
}

// readFile returns a file's first limit bytes, or all if it has fewer.
func (l *link) readFile(name string, limit int) ([]byte, error) {
	return call(l, func() (data []byte, err error) {
		file, err := l.dir.Open(name)
		if err != nil {
			return nil, err
		}
		defer func() { err = errors.Join(err, file.Close()) }()
		for size := min(limit, 256<<10); ; size = min(limit, 4*size) {
			grown := disk.Buffer(size)
			have := copy(grown, data)
			n, err := file.ReadAt([][]byte{grown[have:]}, int64(have))
			l.traffic.read.Add(int64(n))
			if data = grown[:have+n]; err != nil || len(data) < size || size == limit {
				return data, err
			}
		}
	})
}

func (l *link) writeFile(name string, bufs [][]byte) error {
	file, err := l.dir.Create(name)
	if err != nil {
		return err
	}
	l.traffic.written.Add(int64(totalLen(bufs)))
	if len(bufs) > 0 {
		err = file.WriteAt(bufs, 0)
	}
	if err == nil {
		err = file.Sync()
	}
	return errors.Join(err, file.Close())
}

// createFile makes a new file and its name durable.
func (l *link) createFile(name string, bufs [][]byte) error {
	return l.do(func() error {
		if err := l.writeFile(name, bufs); err != nil {
			return err
		}
		return l.dir.SyncDir(path.Dir(name))
	})
}

// replaceFile is createFile for a name that may hold something live.
func (l *link) replaceFile(name string, bufs [][]byte) error {
	return l.do(func() error {
		defer l.files.forget(name)
		err := l.writeFile(name+tempSuffix, bufs)
		if err == nil {
			l.files.forget(name)
			err = l.dir.Rename(name+tempSuffix, name)
		}
		if err != nil {
			_ = l.dir.Remove(name + tempSuffix) // or else Reconcile will
			return err
		}
		return l.dir.SyncDir(path.Dir(name))
	})
}

// remove deletes a file if it is there.
func (l *link) remove(name string) error {
	err := l.do(func() error {
		l.files.forget(name)
		return l.dir.Remove(name)
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (l *link) syncFolder(name string) error {
	return l.do(func() error { return l.dir.SyncDir(name) })
}

// ensureFolder makes a folder exist durably, with I/O only the first time.
func (l *link) ensureFolder(name string) error {
	l.mu.Lock()
	known := l.folders[name]
	l.mu.Unlock()
	if known {
		return nil
	}
	err := l.do(func() error {
		if err := l.dir.Mkdir(name); err != nil {
			return err
		}
		err := l.dir.SyncDir(path.Dir(name))
		if err != nil {
			_ = l.dir.Remove(name) // if it is empty, so that the next try starts afresh
		}
		return err
	})
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.folders == nil {
		l.folders = map[string]bool{}
	}
	l.folders[name] = err == nil
	return err
}

func (l *link) forgetFolders() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.folders = nil
}

// filesKeptOpen bounds the shard files that a link holds open for reading.
const filesKeptOpen = 128

// openFiles keeps recently read shard files open. A file is closed by whoever
// lets go of it last, and never under the lock, as closing may hang.
type openFiles struct {
	mu     sync.Mutex
	recent *simplelru.LRU[string, *openFile] // nil once the link is cut
	era    int                               // counts the times that a name was forgotten
}

type openFile struct {
	disk.File
	users int // readers, and one for being among the recent
}

func newOpenFiles() *openFiles {
	recent, _ := simplelru.NewLRU[string, *openFile](filesKeptOpen+1, nil) // fails only for a size below 1
	return &openFiles{recent: recent}
}

func (o *openFiles) acquire(dir disk.Dir, name string) (*openFile, error) {
	f, era := o.lookup(name)
	if f != nil {
		return f, nil
	}
	file, err := dir.Open(name)
	if err != nil {
		return nil, err
	}
	f = &openFile{File: file, users: 1}
	o.release(o.keep(name, f, era))
	return f, nil
}

func (o *openFiles) lookup(name string) (f *openFile, era int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.recent != nil {
		if f, _ = o.recent.Get(name); f != nil {
			f.users++
		}
	}
	return f, o.era
}

// keep adds f unless its name may have been replaced since era, and returns the file that made way.
func (o *openFiles) keep(name string, f *openFile, era int) (evicted *openFile) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.recent == nil || o.era != era || o.recent.Contains(name) {
		return nil
	}
	f.users++
	if o.recent.Add(name, f); o.recent.Len() > filesKeptOpen {
		_, evicted, _ = o.recent.RemoveOldest()
	}
	return evicted
}

func (o *openFiles) release(f *openFile) {
	if f == nil {
		return
	}
	o.mu.Lock()
	f.users--
	last := f.users == 0
	o.mu.Unlock()
	if last {
		_ = f.Close() // only read, so there is nothing to lose
	}
}

func (o *openFiles) forget(name string) {
	var f *openFile
	o.mu.Lock()
	if o.era++; o.recent != nil {
		f, _ = o.recent.Peek(name)
		o.recent.Remove(name)
	}
	o.mu.Unlock()
	o.release(f)
}

func (o *openFiles) closeAll() {
	o.mu.Lock()
	files := o.recent.Values()
	o.recent = nil
	o.mu.Unlock()
	for _, f := range files {
		o.release(f)
	}
}
