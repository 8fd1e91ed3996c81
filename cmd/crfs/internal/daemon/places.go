package daemon

import (
	"slices"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/vet"
)

// places returns the pool's places as they are under c.
func (p *Pool) places(c *config.Config) vet.Pool {
	return vet.Pool{Config: c, Index: p.IndexDir, MountPoint: p.opts.MountPoint}
}

// members gives each one that is absent the device that it was last seen on.
func (p *Pool) members() vet.Members {
	disks := slices.Clone(p.store.Status().Disks)
	for i, d := range disks {
		if d.State == blockstore.Absent {
			disks[i].Device = p.drives.of(d.ID).Device
		}
	}
	return disks
}

func (p *Pool) warnOfHost(c *config.Config) {
	places := p.places(c)
	places.Trial = p.members().Trial()
	for _, warning := range places.HostWarnings() {
		p.opts.Log.Warn(warning)
	}
}

// checkBlank says why an empty directory cannot become a member. The repair daemon asks before it takes any.
func (p *Pool) checkBlank(dir string) error { return p.checkDisk(dir, p.host.isForced(dir)) }

func (p *Pool) checkDisk(dir string, force bool) error {
	places := p.places(p.config.Load())
	places.Trial, places.Force = p.members().Trial(), force
	if err := places.Disk(dir); err != nil || force || !p.store.Status().Rule.SurviveDomain {
		return err
	}
	return places.KnownName(dir, p.members())
}

// changeWarnings says what an owner should know of the new disk of a request that passes.
func (p *Pool) changeWarnings(op control.Op, req control.Request) []string {
	if req.New == "" {
		return append(p.fastWarnings(op, req), p.domainWarnings(op, req)...)
	}
	old := req.Old
	if old != "" {
		old = p.memberNamed(old)
	}
	places := p.places(p.config.Load())
	return slices.Concat(places.FarWarnings(req.New), p.unencrypted(req.New), p.members().Joining(old, places.Resting(req.New)), p.fastWarnings(op, req), p.domainWarnings(op, req))
}

// checkChange refuses a request for its new disk, or for where it would move shards.
func (p *Pool) checkChange(op control.Op, req control.Request) error {
	if req.New != "" {
		if err := p.checkDisk(req.New, req.Force || p.host.isForced(req.New)); err != nil {
			return err
		}
	}
	if err := p.checkDomains(op, req); err != nil {
		return err
	}
	if old, err := p.member(req.Old); req.Old != "" && err == nil && old.Fast {
		return nil // none of the pool's shards moves
	}
	if op == control.Replace && !req.Force {
		next := p.places(p.config.Load()).Resting(req.New)
		if err := p.members().MayReplace(p.memberNamed(req.Old), next, p.store.Status().Rule.Code.Tolerance()); err != nil {
			return err
		}
	}
	if op == control.Remove && !req.Force {
		if err := p.members().MayRemove(p.memberNamed(req.Old)); err != nil {
			return err
		}
	}
	switch op {
	case control.Remove, control.Replace:
		return p.members().MayMove(p.memberNamed(req.Old))
	case control.Convert, control.Rebalance:
		return p.members().MayMove("")
	}
	return nil
}
