package pool

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/report"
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
		secret.WarnIfOnAMember(c.KeyFile, p.store.Status().Disks, source.Log)
	}
	return err
}

// secretsFor lets every command but status ask for a passphrase: scripts run that one, and it has an answer without.
func secretsFor(op control.Op, log *slog.Logger) *secret.Source {
	source := &secret.Source{Log: log}
	if op != control.Status {
		source.Asker = secret.Stdin()
	}
	return source
}

// Keys returns the keys of an encrypted pool, and where it is mounted. It needs no secret.
func Keys(ctx context.Context, c *config.Config) (list crypt.List, mountPoint string, err error) {
	err = Await(ctx, c, func(c *config.Config, holder *control.Client) error {
		if holder == nil || holder.MountPoint == "" {
			list, err = keysOnDisks(c)
			return err
		}
		reply, err := ask(ctx, holder, control.Request{Op: control.ListKeys}, nil)
		if err == nil {
			list, err = crypt.ParseList(reply.Keys)
		}
		mountPoint = holder.MountPoint
		return err
	})
	return list, mountPoint, err
}

func keysOnDisks(c *config.Config) (list crypt.List, err error) {
	if err := mountedByOther(c); err != nil {
		return list, err
	}
	opts := blockstore.Options{Paths: c.Listed(), Timeout: c.DiskTimeout}
	if opts.Pool, err = identify(c, opts); err != nil {
		return list, explain(err, c)
	}
	if list, err = blockstore.ReadKeys(opts); err == nil && len(list.Keys) == 0 {
		err = errNotEncrypted
	}
	return list, explain(err, c)
}

// SetKeys replaces the pool's keys with next, unless they are no longer old. source has the secret, for a pool that is not mounted.
func SetKeys(ctx context.Context, c *config.Config, source *secret.Source, old, next crypt.List) error {
	req := control.Request{Op: control.SetKeys, OldKeys: old.Encode(), NewKeys: next.Encode()}
	_, err := DoWith(ctx, c, req, source, func(control.Reply) error { return nil })
	return err
}

func (p *Pool) listKeys() ([]byte, error) {
	list := p.store.Keys()
	if len(list.Keys) == 0 {
		return nil, errNotEncrypted
	}
	return list.Encode(), nil
}

func (p *Pool) setKeys(req control.Request) error {
	old, err1 := crypt.ParseList(req.OldKeys)
	next, err2 := crypt.ParseList(req.NewKeys)
	err := cmp.Or(err1, err2, p.admit(req))
	if err == nil && p.opts.MountPoint == "" {
		err = p.store.StartWriting(false)
	}
	if err != nil {
		return err
	}
	return p.store.SetKeys(old, next)
}

// lockedStatus says what the labels and the journal's headers do, which is all that can be read without a secret.
func lockedStatus(c *config.Config, err error, cause *blockstore.LockedError) *report.Status {
	s := &report.Status{
		State: report.Locked, Time: time.Now(), Pool: cause.Pool.String(), Code: cause.Code.String(), AutoWidth: cause.AutoWidth, Encryption: cause.Cipher,
		Tolerance: cause.Code.Tolerance(), Redundancy: cause.Code.Tolerance(),
		Advice: "Mount the pool, or set key_file in the config, to see its space and health.", Next: command(c, "mount", "--daemon", "MOUNTPOINT"),
	}
	for _, d := range cause.Disks {
		if s.Disks = append(s.Disks, diskRow(d)); d.Member != 0 && d.State == blockstore.Absent && !d.Leaving {
			s.Redundancy--
		}
	}
	s.DeviceRedundancy = s.Redundancy
	if c.KeyFile != "" {
		s.Warnings, s.Advice = []string{err.Error()}, "Restore the key file, or mount the pool at a terminal with a passphrase. Nothing has been changed on the disks."
	}
	return s
}
