package backup

import (
	"context"
	"errors"
	"fmt"
	"time"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/report"
	"crfs/internal/crypt"
)

// Keys are a backup's wrapped keys on their way to a command and back.
type Keys struct {
	Old, New []byte // encoded lists
	Secret   []byte // with which the pool opens it
	PoolKey  int    // as in a Definition, for New
}

// Rekey fills in New: a list in which only owner and the pool open the backup.
func (k *Keys) Rekey(owner *crypt.Secret) error {
	list, err := crypt.ParseList(k.Old)
	if err != nil {
		return err
	}
	secret, err := Definition{Secret: k.Secret}.secret()
	if err != nil {
		return err
	}
	key, pools, err := list.Unlock(secret)
	if err != nil {
		return err
	}
	next := list
	for _, w := range list.Keys {
		if w.ID != pools.ID && err == nil {
			next, err = next.Remove(w.ID)
		}
	}
	if err == nil {
		next, err = next.Add(key, owner, time.Now())
	}
	k.New, k.Secret = next.Encode(), nil
	return err
}

// Keys reads those of the named backup.
func (s *Set) Keys(ctx context.Context, name string) (k Keys, err error) {
	err = s.withKeys(ctx, name, func(b *backup, store *blockstore.Store) error {
		k = Keys{Old: store.Keys().Encode(), Secret: s.recordOf(b).Secret}
		return nil
	})
	return k, err
}

// SetKeys gives it the list that Rekey has made.
func (s *Set) SetKeys(ctx context.Context, name string, k Keys) error {
	old, err1 := crypt.ParseList(k.Old)
	next, err2 := crypt.ParseList(k.New)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	return s.withKeys(ctx, name, func(b *backup, store *blockstore.Store) error {
		if err := store.StartWriting(false); err != nil {
			return err
		}
		if err := store.SetKeys(old, next); err != nil {
			return err
		}
		return s.change(b, func(r *record) { r.PoolKey = k.PoolKey })
	})
}

func (s *Set) withKeys(ctx context.Context, name string, use func(*backup, *blockstore.Store) error) error {
	b, err := s.find(name)
	if err != nil {
		return err
	}
	d := s.recordOf(b).Definition
	if d.Secret == nil {
		return fmt.Errorf("the backup %s is not encrypted, so it has no keys", d.Name)
	}
	opts, err := d.storeOptions(s.Config(), s.IndexDir, s.Log)
	if err != nil {
		return err
	}
	opts.Host = s.Host
	return s.withTurn(ctx, b, report.BackupVerifying, func(context.Context) error {
		store, err := openStore(opts)
		if err != nil {
			return fmt.Errorf("the backup %s does not open: %w", d.Name, err)
		}
		return errors.Join(use(b, store), store.Close())
	})
}
