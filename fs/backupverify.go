package fs

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"

	"crfs/blockstore"
	"crfs/fs/internal/mirror"
	"crfs/fs/internal/versions"
)

// Verified counts what VerifyBackup has read.
type Verified struct {
	Files, Bytes int64
	Compared     int64 // of those bytes, the ones that the pool still has as they were
	Faults       int64 // files
}

// VerifyBackup reads back all files of a backup's last whole run, and compares them with what this pool has not changed since.
// It tells fault of each that cannot be read or differs, and the next run then compares and rewrites that.
func (f *FS) VerifyBackup(ctx context.Context, backup *FS, fault func(path, what string)) (Verified, error) {
	v := &verifier{ctx: ctx, pool: f, backup: backup, fault: fault, seen: mirror.Set{}, ours: make([]byte, copyPiece), theirs: make([]byte, copyPiece)}
	err := backup.view(func(txn) error {
		ties := backup.versions.Ties()
		i := slices.IndexFunc(ties, func(tie versions.Tie) bool { return tie.Kind == versions.Whole })
		if i < 0 || !backup.versions.Has(ties[i].Generation, uint64(Root)) {
			return failf(syscall.ENOENT, "the backup has no whole run to verify; run it first")
		}
		v.run = ties[i]
		return nil
	})
	if err == nil {
		_, v.older, err = backup.doubts()
	}
	if err == nil {
		err = v.folder(inSnapshot(v.run.Generation, Root), "")
	}
	if v.done.Faults > 0 {
		err = cmp.Or(err, backup.store.Commit())
	}
	return v.done, withErrno(err)
}

type verifier struct {
	ctx          context.Context
	pool, backup *FS
	fault        func(path, what string)
	run          versions.Tie
	seen, older  mirror.Set
	ours, theirs []byte
	done         Verified
}

func (v *verifier) folder(dir Inode, path string) error {
	for after := uint64(0); ; {
		entries, err := v.backup.ReadDir(dir, after, restoreEntries)
		if err != nil || len(entries) == 0 {
			return err
		}
		for _, e := range entries {
			if after = e.Cookie; e.Type == syscall.S_IFDIR {
				err = v.folder(e.Inode, path+"/"+e.Name)
			} else if e.Type == syscall.S_IFREG && v.seen.Add(uint64(e.Inode.live())) {
				err = v.file(e.Inode, path+"/"+e.Name)
			}
			if err = cmp.Or(err, v.ctx.Err()); err != nil {
				return err
			}
		}
	}
}

func (v *verifier) file(id Inode, path string) error {
	attr, err := v.backup.GetAttr(id)
	what := ""
	for off := int64(0); err == nil && what == "" && off < attr.Size; {
		off, what, err = v.piece(id, off)
	}
	v.done.Files++
	if err != nil || what == "" {
		return err
	}
	v.done.Faults++
	v.fault(path, what)
	if err := v.backup.doubt(id.live(), false); !errors.Is(err, blockstore.ErrReadOnly) {
		return err
	}
	return nil
}

// piece checks the next bytes at which either side has data, and returns where they end.
func (v *verifier) piece(id Inode, off int64) (end int64, what string, err error) {
	start, _, err := v.backup.NextData(id, off)
	if err = cmp.Or(err, v.ctx.Err()); err != nil {
		return 0, "", err
	}
	if ours, end, err := v.pool.NextData(id.live(), off); err == nil && end > ours { // the pool may have lost the file
		start = min(start, ours)
	}
	got, err := v.backup.Read(id, start, v.theirs)
	if errors.Is(err, blockstore.ErrUnreadable) {
		return 0, "cannot be read", nil
	}
	v.done.Bytes += int64(got)
	if err == nil && !v.older.Has(uint64(id.live())) {
		what, err = v.compare(id.live(), start, v.theirs[:got])
	}
	return start + int64(got), what, err
}

// compare asks which bytes are older than the run only after it has read them, so that a write meanwhile is no fault.
func (v *verifier) compare(id Inode, off int64, theirs []byte) (what string, err error) {
	got, unread := v.pool.Read(id, off, v.ours[:len(theirs)])
	if unread != nil || got == 0 {
		return "", nil //nolint:nilerr // what the pool has lost is no fault of the backup
	}
	var old []extent
	end := off + int64(got)
	from := off
	err = v.pool.viewInSteps(func(t txn) (more bool, err error) {
		before := mirror.NewAges(v.pool.versions.Ties(), []versions.Tie{v.run}).Before(0)
		from, err = t.eachExtent(id, from, end, func(e extent) bool {
			if e.Birth < before {
				old = append(old, e.Clip(off, end))
			}
			return true
		})
		return from < end, err
	})
	for _, e := range old {
		v.done.Compared += int64(e.Span.Length)
		if !bytes.Equal(v.ours[e.Start-off:e.End()-off], theirs[e.Start-off:e.End()-off]) {
			what = "differs from the pool's"
		}
	}
	return what, err
}
