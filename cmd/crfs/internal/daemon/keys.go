package daemon

import (
	"cmp"
	"context"
	"errors"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/secret"
	"crfs/internal/crypt"
)

var errNotEncrypted = errors.New("the pool is not encrypted, so it has no keys; encryption is chosen at crfs init")

// unlockStore opens the store, with a secret if it turns out to need one. No disk is held while a person types.
func (p *Pool) unlockStore(c *config.Config) error {
	source := p.opts.Secrets
	if source == nil {
		source = &secret.Source{Log: p.opts.Log}
	}
	err := source.Unlock(c.KeyFile, func(s *crypt.Secret) error { return p.openStore(c, s) })
	if err == nil {
		secret.WarnIfOnAMember(source.File(c.KeyFile), p.store.Status().Disks, source.Log)
		secret.WarnIfCovered(source.File(c.KeyFile), p.opts.MountPoint, source.Log)
	}
	return err
}

// checkKeyFile says why the config's key file would not open the pool at the next mount. The owner can mend that now, and not then.
func (p *Pool) checkKeyFile(c *config.Config) error {
	list := p.store.Keys()
	if c.KeyFile == "" || len(list.Keys) == 0 {
		return nil
	}
	if _, err := secret.Opens(c.KeyFile, list); err != nil {
		return err
	}
	return secret.OutsidePool(c.KeyFile, c, p.opts.MountPoint)
}

// KeysOnDisks reads the keys of a pool that is not mounted.
func KeysOnDisks(c *config.Config) (list crypt.List, err error) {
	if err := MountedByOther(c); err != nil {
		return list, err
	}
	opts := blockstore.Options{Paths: c.Listed(), Timeout: c.DiskTimeout, Remote: c.Remote()}
	if opts.Pool, err = identify(c, opts); err != nil {
		return list, explain(err, c)
	}
	list, err = blockstore.ReadKeys(opts)
	if err == nil && len(list.Keys) == 0 {
		err = errNotEncrypted
	}
	return list, explain(err, c)
}

func (p *Pool) listKeys() ([]byte, error) {
	list := p.store.Keys()
	if len(list.Keys) == 0 {
		return nil, errNotEncrypted
	}
	return list.Encode(), nil
}

func (p *Pool) setKeys(ctx context.Context, req control.Request) error {
	old, err1 := crypt.ParseList(req.OldKeys)
	next, err2 := crypt.ParseList(req.NewKeys)
	err := cmp.Or(err1, err2, p.admit(req))
	if err == nil && p.opts.MountPoint == "" {
		err = p.store.StartWriting(false)
	}
	if err != nil {
		return err
	}
	return p.repair.Awake(ctx, 0, func() error { return p.store.SetKeys(old, next) })
}
