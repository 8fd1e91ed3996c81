package fs

import (
	"errors"
	"syscall"

	"crfs/fs/internal/mirror"
)

// shedAll drops what earlier tries have written and the pool has since lost. Else a backup
// that they have filled would refuse some other file each time, before the run came to this.
func (r *run) shedAll() error {
	if !r.resumed {
		return nil
	}
	for id := range r.pending.All() {
		if err := r.shed(Inode(id)); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) shed(id Inode) error {
	have, err := r.to.GetAttr(id)
	if errors.Is(err, syscall.ESTALE) {
		return nil
	}
	var n inode
	if err == nil {
		err = r.look(func(t txn) (err error) {
			n, err = r.original(t, id)
			return err
		})
	}
	switch {
	case err != nil:
		return err
	case have.Type() != n.Type():
		return r.remove(id)
	case have.Stored > 0:
		err = r.shedData(&n)
	}
	if err != nil {
		return err
	}
	return r.copyAllParts(&n, false)
}

func (r *run) shedData(n *inode) (err error) {
	for off := int64(0); off < n.Size && err == nil; {
		var steps []mirror.Step
		steps, off, err = r.steps(n, off)
		for _, step := range steps {
			if step.Action == mirror.Punch && err == nil {
				err = r.shedRange(n.Inode, step.Start, step.End())
			}
		}
	}
	if err != nil {
		return err
	}
	return r.shedRange(n.Inode, n.Size, maxSize)
}

// shedRange leaves a hole that would free nothing to the copier, which waits for room. A tail always goes, as in a truncation.
func (r *run) shedRange(id Inode, from, to int64) error {
	return r.drop(func(t txn) (done bool, err error) {
		n, err := t.file(id)
		if err != nil || to < maxSize && t.holeCosts(id, from, to) {
			return true, err
		}
		return t.punchCopy(&n, from, to)
	})
}
