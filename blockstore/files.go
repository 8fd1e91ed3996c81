package blockstore

import (
	"errors"
	"io/fs"
	"path"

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
