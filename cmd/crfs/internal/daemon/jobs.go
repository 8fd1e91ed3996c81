package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"crfs/cmd/crfs/internal/advice"
	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/extract"
	"crfs/cmd/crfs/internal/place"
	"crfs/cmd/crfs/internal/report"
	"crfs/fs"
	"crfs/repaird"
)

const progressEvery = 200 * time.Millisecond

// ResumeHint ends the message of a job that was cut short.
const ResumeHint = "the work resumes at the next mount, or when the command is run again"

// Handle serves a request, whether it came over the socket or from this process.
func (p *Pool) Handle(ctx context.Context, req control.Request, send func(control.Reply) error) (reply control.Reply, err error) {
	if p.life.Err() != nil {
		return reply, control.ErrClosing
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(p.life, cancel)()
	req.Op, req.Of = req.Op.Plain(), req.Of.Plain()
	if req.Op.OfBackups() {
		return p.serveBackup(ctx, req, send)
	}
	switch req.Op {
	case control.Status:
	case control.Room, control.Seal:
		reply.Room, err = p.room(ctx, req.Op == control.Seal)
	case control.Secure:
		return reply, p.repair.Secure(ctx, req.Inodes)
	case control.Row:
		reply.Row, err = p.Files.Folders().RowFor(fs.Inode(req.Laying.Folder), req.Laying.Bytes)
		return reply, err
	case control.Lay:
		return reply, p.Files.Folders().LayNew(ctx, fs.Inode(req.Laying.Folder), req.Laying.Row, req.Laying.Columns)
	case control.DryRun:
		reply.Forecast, err = p.forecast(req.Of, req)
		if err == nil {
			reply.Warnings = p.changeWarnings(req.Of, req)
		}
	case control.FolderDryRun:
		reply.FolderForecast, err = p.folderDryRun(ctx, req)
	case control.FolderList:
		reply.FolderList = new(report.FolderList)
		reply.FolderList.Folders, err = p.folders(p.store.Status())
	case control.Pause:
		err = p.repair.Pause(ctx)
	case control.Resume:
		p.repair.Resume()
	case control.ListKeys:
		reply.Keys, err = p.listKeys()
	case control.SetKeys:
		err = p.setKeys(ctx, req)
	case control.Fsck:
		reply.Check, err = p.check()
	case control.Extract:
		err = p.extract(ctx, req, send)
	case control.SnapshotCreate, control.SnapshotList, control.SnapshotDelete, control.SnapshotDiff, control.SnapshotRollback:
		return p.snapshots(ctx, req, send)
	case control.Usage:
		return p.usage(ctx, req, send)
	case control.SnapshotRestore:
		return p.restore(ctx, req, send)
	case control.Upgrade, control.Upgradable:
		return p.upgrade(req)
	default:
		return p.watch(ctx, req, send)
	}
	if p.life.Err() != nil && req.Op == control.Extract {
		return control.Reply{}, errors.New("the pool was unmounted; run the command again for the rest")
	}
	if p.life.Err() == nil { // a closed pool has no disks, so its status would log that files are damaged
		reply.Status = new(p.Status())
	}
	if p.life.Err() != nil {
		return control.Reply{}, control.ErrClosing
	}
	return reply, err
}

func (p *Pool) extract(ctx context.Context, req control.Request, send func(control.Reply) error) error {
	if p.opts.MountPoint != "" { // the copy would be copied again, without end
		if err := place.Outside(place.Use{Role: "destination", Path: req.Dest}, place.Use{Role: "mount point", Path: p.opts.MountPoint}); err != nil {
			return err
		}
	}
	return extract.Walk(ctx, p.Files, req.Paths, func(item *extract.Item) error { return send(control.Reply{Item: item}) })
}

// watch runs a job and sends its progress. A client that stops reading holds up neither the job nor Close.
func (p *Pool) watch(ctx context.Context, req control.Request, send func(control.Reply) error) (reply control.Reply, err error) {
	// Without a forecast the job goes on to give its own refusal.
	if forecast, err := p.forecast(req.Op, req); err == nil && !p.opts.ReadOnly {
		if err := send(control.Reply{Forecast: forecast, Warnings: p.changeWarnings(req.Op, req)}); err != nil {
			return reply, err
		}
	}
	done, news := make(chan struct{}), make(chan control.Reply, 1)
	tell := func(r control.Reply) error {
		news <- r // a job has one piece at most
		return nil
	}
	begun := p.spawn(func() {
		defer close(done)
		reply.Outcome, err = p.work(ctx, req, tell)
		if err != nil && p.life.Err() != nil {
			err = errors.New("the pool was unmounted; " + ResumeHint)
		}
		reply.Status = new(p.Status())
		if req.Op == control.Repair && err == nil {
			*reply.Status = advice.AfterRepair(*reply.Status, p.config.Load())
		}
		reply.Outcome.State, reply.Outcome.Redundancy = reply.Status.State, reply.Status.Redundancy
	})
	if !begun {
		return control.Reply{}, control.ErrClosing
	}
	for tick := time.Tick(progressEvery); ; {
		select {
		case r := <-news:
			_ = send(r) // ctx ends if the client has gone
		case <-done:
			if len(news) == 0 {
				return reply, err
			}
		case <-tick:
			_ = send(control.Reply{Progress: workOf(p.repair.Snapshot())}) // likewise
		}
	}
}

func (p *Pool) work(ctx context.Context, req control.Request, tell func(control.Reply) error) (*report.Outcome, error) {
	switch req.Op {
	case control.Offline:
		return new(report.Outcome), p.takeOffline(ctx, req.Old)
	case control.Online:
		return new(report.Outcome), p.bringOnline(ctx, req.Old)
	}
	if err := p.admit(req); err != nil {
		return new(report.Outcome), err
	}
	switch req.Op {
	case control.Repair:
		return outcomeOf(p.repair.Repair(ctx, req.Method))
	case control.Scrub:
		return p.scrub(ctx)
	case control.Add:
		return new(report.Outcome), p.repair.AddDisk(ctx, req.New)
	case control.AddFast:
		return new(report.Outcome), p.repair.AddFastDisk(ctx, req.New)
	case control.Settle:
		return p.settle(ctx, req)
	case control.Remove:
		return outcomeOf(p.repair.RemoveDisk(ctx, p.memberNamed(req.Old)))
	case control.Replace:
		return outcomeOf(p.repair.ReplaceDisk(ctx, p.memberNamed(req.Old), req.New))
	case control.SetDisk:
		return outcomeOf(p.repair.SetEnclosure(ctx, p.memberNamed(req.Old), req.Enclosure))
	case control.Convert:
		return p.convert(ctx, req)
	case control.FolderSet:
		return p.setFolder(ctx, req, tell)
	case control.Rebalance:
		return outcomeOf(p.repair.Rebalance(ctx))
	}
	return new(report.Outcome), fmt.Errorf("the running daemon does not know %q; unmount, and mount with this crfs", req.Op)
}

func (p *Pool) admit(req control.Request) error {
	if p.readOnly.Load() {
		return errors.New("the pool is mounted with --read-only or ro; unmount it or remount it rw, and run the command again")
	}
	if req.Force && req.New != "" {
		p.host.force(req.New)
	}
	return p.checkChange(req.Op, req)
}

// memberNamed also knows a member by another spelling of its path.
func (p *Pool) memberNamed(name string) string {
	var paths []string
	for _, d := range p.store.Status().Disks {
		if d.Path == name || d.ID == name {
			return name
		}
		paths = append(paths, d.Path)
	}
	if i := slices.Index(place.RealAll(paths), place.Real(name)); i >= 0 {
		return paths[i]
	}
	return name
}

func (p *Pool) convert(ctx context.Context, req control.Request) (*report.Outcome, error) {
	rule, err := p.ruleAfter(req)
	if err != nil {
		return new(report.Outcome), err
	}
	return outcomeOf(p.repair.ConvertTo(ctx, rule))
}

func (p *Pool) scrub(ctx context.Context) (*report.Outcome, error) {
	start := time.Now()
	r, err := p.repair.Scrub(ctx)
	return &report.Outcome{
		Checked: r.Checked, Found: r.Found, Healed: r.Healed, Distrusted: r.Distrusted,
		Unrecoverable: r.Unrecoverable, DamagedFiles: r.Files, DamagedCount: r.FileCount, Seconds: time.Since(start).Seconds(),
	}, err
}

func outcomeOf(r repaird.Report, err error) (*report.Outcome, error) {
	return &report.Outcome{
		Adopted: r.Adopted, Stripes: r.Stripes, Shards: r.Shards, Written: r.Written, Conformed: r.Conformed,
		Read: r.Read, DecodeRead: r.Decoding, Traffic: r.Traffic,
		Network: r.Network, Downloaded: r.Downloaded, Exchanged: r.Exchanged, Mounting: r.Mounting, Distrusted: r.Distrusted,
		Cooperative: r.Cooperative, Decoded: r.Decoded, Copied: r.Copied, WhyDecoded: r.WhyDecoded,
		Unrecoverable: r.Unrecoverable, DamagedFiles: r.Files, DamagedCount: r.FileCount, Seconds: r.Took.Seconds(),
	}, err
}
