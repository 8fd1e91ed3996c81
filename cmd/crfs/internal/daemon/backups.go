package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"crfs/cmd/crfs/internal/backup"
	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/place"
	"crfs/cmd/crfs/internal/report"
)

func (p *Pool) loadBackups() *backup.Set {
	return backup.Load(backup.Options{
		Store: p.store, Files: p.Files, IndexDir: p.IndexDir, Config: p.config.Load, Host: newHost(p.opts.Host),
		Buffer: writeBuffer(p.config.Load().WriteBuffer), Tell: p.tell, Log: p.opts.Log,
	})
}

// keepBackups starts no run while the pool is paused, or could not take the snapshot that a run copies.
func (p *Pool) keepBackups() {
	p.backups.Keep(p.life, func() bool { return p.readOnly.Load() || p.store.ReadOnly() || p.repair.Snapshot().Paused })
}

func (p *Pool) addBackups(s *report.Status) {
	var warnings []string
	s.Backups, warnings = p.backups.Status()
	s.Work = append(s.Work, p.backups.Work("")...)
	s.Warn(report.KindBackupFailed, warnings...)
}

// serveBackup sends progress until the request is done. A client that stops reading holds up neither that nor Close.
func (p *Pool) serveBackup(ctx context.Context, req control.Request, send func(control.Reply) error) (reply control.Reply, err error) {
	done := make(chan struct{})
	begun := p.spawn(func() {
		defer close(done)
		reply, err = p.backupRequest(ctx, req)
		if err != nil && p.life.Err() != nil {
			err = errors.New("the pool was unmounted; run the command again, and it goes on")
		}
		reply.Status = new(p.Status())
	})
	if !begun {
		return control.Reply{}, control.ErrClosing
	}
	for tick := time.Tick(progressEvery); ; {
		select {
		case <-done:
			return reply, err
		case <-tick:
			_ = send(control.Reply{Progress: p.backups.Work(req.Backup.Name)}) // ctx ends if the client has gone
		}
	}
}

func (p *Pool) backupRequest(ctx context.Context, req control.Request) (reply control.Reply, err error) {
	if err := p.admitBackup(req); err != nil {
		return reply, err
	}
	switch name := req.Backup.Name; req.Op {
	case control.BackupCheck:
		reply.Warnings, err = p.checkBackup(req.Backup)
	case control.BackupAdd:
		err = p.backups.Add(req.Backup)
	case control.BackupRun:
		reply.BackupRuns, err = p.backups.Run(ctx, name)
	case control.BackupVerify:
		reply.BackupCheck, err = p.backups.Verify(ctx, name)
	case control.BackupRemove:
		err = p.backups.Remove(ctx, name)
	case control.BackupKeys:
		reply.BackupKeys, err = p.backups.Keys(ctx, name)
	case control.BackupSetKeys:
		err = p.backups.SetKeys(ctx, name, req.BackupKeys)
	}
	return reply, err
}

// admitBackup lets a pool that takes no writes verify its backups, which it then needs most.
func (p *Pool) admitBackup(req control.Request) error {
	if !req.Op.Writes() {
		return nil
	}
	err := p.admitSnapshotChange(req)
	if req.Op == control.BackupVerify {
		return nil
	}
	return err
}

// checkBackup keeps a new backup out of the pool's own places, and warns of a device that the two share.
func (p *Pool) checkBackup(d backup.Definition) (warnings []string, err error) {
	if p.opts.MountPoint != "" && (p.readOnly.Load() || p.store.ReadOnly()) {
		return nil, errors.New("the pool takes no writes now, and a backup is noted in it; crfs extract copies its files out")
	}
	if err := p.backups.Check(d); err != nil {
		return nil, err
	}
	c := p.config.Load()
	places := p.places(c)
	places.Trial, places.Force = p.members().Trial(), d.Bare
	if d.Index != "" {
		others := append(place.Disks(c.Listed()...), place.Use{Role: "pool's index", Path: p.IndexDir}, place.Use{Role: "mount point", Path: p.opts.MountPoint})
		others = slices.DeleteFunc(others, func(u place.Use) bool { return u.Path == "" })
		if err := place.Outside(place.Use{Role: "index", Path: d.Index}, others...); err != nil {
			return nil, err
		}
	}
	for _, dir := range d.Disks {
		if slices.Contains(c.Listed(), dir) {
			return nil, fmt.Errorf("%q is one of the pool's own disks; a backup needs another", dir)
		}
		if err := places.Disk(dir); err != nil {
			return nil, err
		}
		if len(p.members().Joining("", places.Resting(dir))) > 0 {
			warnings = append(warnings, fmt.Sprintf("%q is on the same device as a disk of the pool, so the backup would be lost with that", dir))
		}
	}
	return warnings, nil
}
