package daemon

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/drive"
	"crfs/cmd/crfs/internal/fstab"
	"crfs/cmd/crfs/internal/plug"
	"crfs/cmd/crfs/internal/report"
	"crfs/internal/location"
	"crfs/internal/mounts"
)

// addUnmounted says of each absent member whose mount is missing or dead what is in the way. No other is looked at, as it may hang.
func addUnmounted(rows []report.Disk, members []blockstore.Disk) {
	for i, row := range rows {
		j := slices.IndexFunc(members, func(m blockstore.Disk) bool { return m.ID == row.ID })
		if j < 0 || row.State != report.DiskAbsent || row.Cause != "" || row.Leaving || location.IsFar(row.Path) || members[j].Mount == "" || plug.Mounted(members[j].Mount) {
			continue
		}
		gap := plug.GapAt(row.Path)
		u := report.Unmounted{DeadMounts: gap.Dead, Device: gap.Device, MountAt: gap.Mount, InFstab: gap.Named}
		if !gap.Named && members[j].Root == "/" {
			u.Device = drive.Idle(row.Drive)
		}
		if !gap.Named && u.Device != "" {
			u.MountAt = []string{members[j].Mount}
		}
		markUnmounted(&rows[i], u)
	}
}

// explainUnmounted is addUnmounted for a directory of a pool that did not open.
func explainUnmounted(row *report.Disk, found blockstore.Disk) {
	_, bare := errors.AsType[*fstab.UnmountedError](found.Err)
	_, dead := errors.AsType[*plug.DeadError](found.Err)
	if bare || dead {
		gap := plug.GapAt(row.Path)
		markUnmounted(row, report.Unmounted{DeadMounts: gap.Dead, Device: gap.Device, MountAt: gap.Mount, InFstab: gap.Named})
	}
}

func markUnmounted(row *report.Disk, u report.Unmounted) {
	switch {
	case u.Device != "":
		row.Cause, row.Detail, row.Unmounted = report.NotMounted, "plugged in as "+u.Device+", but not mounted", &u
	case u.DeadMounts != nil:
		row.Cause, row.Detail, row.Unmounted = report.DeadMount, (&plug.DeadError{MountPoint: u.DeadMounts[0]}).Error(), &u
	}
}

// Hold returns what keeps the pool's filesystem alive if it is mounted nowhere that this process can see, and else nil.
func (p *Pool) Hold() *report.Hold {
	device := p.device.Load()
	if device == 0 {
		return nil
	}
	table := mounts.Read()
	if table.Err != nil || table.Shows(device) != nil {
		return nil
	}
	// The kernel lists the filesystem here until the last user has let go. After that the pool is merely closing.
	if _, err := os.Lstat(fmt.Sprintf("%s/class/bdi/0:%d", table.Sysfs, unix.Minor(device))); err != nil {
		return nil
	}
	hold := &report.Hold{MountPoint: p.opts.MountPoint, Connection: unix.Minor(device)}
	for _, holder := range table.Holders("/proc", device) {
		hold.Holders = append(hold.Holders, report.Holder(holder))
	}
	return hold
}

// detached keeps a pool that has left its mount point from passing for mounted and healthy.
func detached(s report.Status) report.Status {
	if s.Hold == nil {
		return s
	}
	s.MountPoint = ""
	if s.State == report.Healthy {
		s.State = report.Detached
	}
	return s
}
