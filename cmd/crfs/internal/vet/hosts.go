package vet

import (
	"fmt"
	"slices"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/report"
	"crfs/internal/disk"
	"crfs/internal/location"
)

// OneNameEach fails if two directories lie on one machine under different names, which would count as two domains.
// infos has one for each path.
func OneNameEach(paths []string, infos []disk.Info) error {
	for i := range infos {
		if err := oneName(paths[i], infos[i], paths[:i], infos[:i]); err != nil {
			return err
		}
	}
	return nil
}

func oneName(path string, info disk.Info, others []string, infos []disk.Info) error {
	i := slices.IndexFunc(infos, func(o disk.Info) bool { return o.Machine == info.Machine && o.Host != info.Host })
	if i < 0 {
		return nil
	}
	cure := "write its name the same way for all its disks"
	if info.Machine == "" {
		cure = "give the disks of this host as plain paths"
	}
	return fmt.Errorf("%s and %s lie on one host, which would count as two domains; %s", report.Quote(others[i]), report.Quote(path), cure)
}

// staying returns those that are there, and not leaving.
func (m Members) staying() (paths []string, infos []disk.Info) {
	for _, d := range m {
		if d.State != blockstore.Absent && !d.Leaving {
			paths, infos = append(paths, d.Path), append(infos, d.Info)
		}
	}
	return paths, infos
}

// OneNameEach is the function of that name for the members that are there, and stay.
func (m Members) OneNameEach() error { return OneNameEach(m.staying()) }

// KnownName fails if dir lies on a machine that the members know under another name. A name that one of them
// bears passes, so that a dead disk can be replaced in a pool that has this fault already.
func (p Pool) KnownName(dir string, m Members) error {
	if slices.ContainsFunc(m, func(d blockstore.Disk) bool { return location.HostOf(d.Path) == location.HostOf(dir) }) {
		return nil
	}
	var info disk.Info
	if location.IsFar(dir) {
		info = p.facts(dir).Info
	}
	if location.IsFar(dir) && info.Host == "" { // it cannot be looked at, which the store reports
		return nil
	}
	paths, infos := m.staying()
	return oneName(dir, info, paths, infos)
}
