package daemon

import (
	"cmp"
	"errors"
	"math"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/advice"
	"crfs/cmd/crfs/internal/drive"
	"crfs/cmd/crfs/internal/place"
	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/snapshot"
	"crfs/cmd/crfs/internal/uncover"
	"crfs/cmd/crfs/internal/vet"
	"crfs/repaird"
)

// Status touches no disk.
func (p *Pool) Status() report.Status {
	c, store, repair := p.config.Load(), p.store.Status(), p.repair.Snapshot()
	s := report.Status{
		Time: time.Now(), Pool: store.Pool.String(), Code: store.Code.String(), AutoWidth: store.Rule.Auto, MountPoint: p.opts.MountPoint,
		Tolerance: tolerance(store), Redundancy: repair.Redundancy, Paused: repair.Paused, NextScrub: repair.NextScrub,
		Capacity: store.Used + store.Free, Used: store.Used, Free: store.Free, Stranded: repair.Stranded, Unplaced: store.Unplaced,
		Stripes: report.Stripes{Total: store.Stripes, Degraded: store.Degraded - store.Unreadable, Unreadable: store.Unreadable},
		Disks:   disksOf(store, repair), Work: workOf(repair), Events: p.record.events(),
		IO:           report.IO{MemberRead: store.MemberRead, MemberWritten: store.MemberWritten},
		DamagedFiles: repair.DamagedFiles[:min(len(repair.DamagedFiles), report.MaxDamagedFiles)], DamagedCount: repair.DamagedCount,
	}
	s.Warn(report.KindStopped, repair.Warnings...)
	s.Warn(report.KindInMemory, vet.Members(store.Disks).Warnings()...)
	if len(s.Paths(func(d report.Disk) bool { return d.ID != "" && d.State != report.DiskAbsent && !d.Fast })) < store.Rule.At(0).K {
		s.Capacity, s.Free, s.Stranded = s.Used, 0, 0 // no stripe could be placed
	}
	s.Encryption, s.Compression = store.Cipher, report.NewCompression(store.Compress, store.Data, store.Stored)
	activity := p.Files.Activity()
	s.IO.UserRead, s.IO.UserWritten = activity.BytesRead, activity.BytesWritten
	if scrub := repair.LastScrub; scrub != nil {
		s.LastScrub = &report.Scrub{Finished: scrub.Finished, Checked: scrub.Checked, Found: scrub.Found, Healed: scrub.Healed}
	}
	if text := c.Disagreement(store.Rule); text != "" {
		s.Warn(report.KindConfigDiffers, text)
	}
	if p.opts.MountPoint != "" {
		s.PID, s.ReadOnly, s.MountedReadOnly = new(os.Getpid()), p.whyReadOnly(store.ReadOnly), p.readOnly.Load()
	}
	addFast(&s, store, repair)
	addDomains(&s, store)
	p.addBackups(&s)
	s.NoParity = store.Rule.Code.Tolerance() == 0
	p.addBuckets(&s, c)
	p.addDrives(&s, store.Disks)
	addUnmounted(s.Disks, store.Disks)
	s.Hold = p.Hold()
	s.Folders, _ = p.folders(store)                      // the store reports its own failure
	s.Snapshots, _ = snapshot.Usage(p.Files.Snapshots()) // likewise
	s.Warn(report.KindSnapshotInUse, p.schedule.Warnings()...)
	s.Warnings, s.Notices = append(s.Warnings, advice.Warnings(s, c)...), advice.Notices(s, c)
	s.State = stateOf(store, s.Work)
	return detached(advice.Assess(s, c))
}

func (p *Pool) whyReadOnly(refusal error) string {
	switch {
	case p.readOnly.Load():
		return "mounted with --read-only"
	case refusal == nil:
		return ""
	}
	return strings.TrimPrefix(refusal.Error(), blockstore.ErrReadOnly.Error()+": ")
}

func tolerance(store blockstore.Status) int {
	least := store.Code.Tolerance()
	for _, g := range store.Groups {
		least = min(least, g.Code.Tolerance())
	}
	return least
}

func stateOf(store blockstore.Status, work []report.Work) report.State {
	// A member that holds no shard is not missed while new stripes get all theirs.
	online, offline := 0, store.Rest.Stranded != nil
	for _, d := range hardDisks(store.Disks) {
		if d.State == blockstore.Online {
			online++
		} else if d.Held > 0 || d.Leaving {
			offline = true
		}
	}
	mending := slices.ContainsFunc(work, func(w report.Work) bool { return w.Kind == "rebuild" || w.Kind == "catch-up" || w.Kind == "drain" })
	switch {
	case store.Unreadable > 0 || store.Margin < 0:
		return report.Damaged
	case store.Degraded == 0 && store.Unplaced == 0 && !offline && online >= store.Code.N && store.Margin >= tolerance(store):
		return report.Healthy
	case mending:
		return report.Rebuilding
	}
	return report.Degraded
}

func workOf(repair repaird.Snapshot) (work []report.Work) {
	for _, w := range repair.Work {
		work = append(work, report.Work{
			Kind: w.Kind, Detail: w.Detail, Done: w.Done, Total: w.Total, Read: w.Read, DecodeRead: w.Decoding,
			Traffic: w.Traffic, Network: w.Network, Rate: w.Rate, SecondsLeft: int64(math.Ceil(w.Left.Seconds())),
		})
	}
	return work
}

// addDrives says what each disk is, and which of them fail together.
func (p *Pool) addDrives(s *report.Status, members []blockstore.Disk) {
	sharing := p.drives.look(members)
	for i, d := range s.Disks {
		if d.ID != "" {
			s.Disks[i].Drive = p.drives.of(d.ID)
		}
	}
	warnings := sharing.Warnings()
	s.Warn(report.KindSharedDevice, warnings...)
	sharing = sharing.Without(s.Paths(func(d report.Disk) bool { return d.Fast }))
	s.SharedDevices, s.DeviceRedundancy = len(sharing.Warnings()) > 0, min(s.Redundancy, sharing.Survives(s.Redundancy))
}

// disksOf lists the members, and then the listed paths that hold something else.
func disksOf(store blockstore.Status, repair repaird.Snapshot) (disks []report.Disk) {
	for _, member := range store.Disks {
		row := memberRow(member, repair.Members[member.Member])
		row.Replaced = row.State == report.DiskAbsent && slices.ContainsFunc(store.Disks, func(d blockstore.Disk) bool { return d.Replaces == member.Member })
		disks = append(disks, row)
	}
	slices.SortStableFunc(disks, func(a, b report.Disk) int { return cmp.Or(len(a.Path)-len(b.Path), cmp.Compare(a.Path, b.Path)) })
	for _, other := range repair.Others {
		row := diskRow(other.Disk)
		row.ID = ""
		if other.Unfit != nil && row.Cause == "" {
			row.Cause, row.Detail = report.Unfit, oneLine(other.Unfit.Error())
		}
		i := slices.IndexFunc(disks, func(d report.Disk) bool { return d.Path == other.Path })
		switch {
		case other.HotSpare && other.State == blockstore.Blank:
			row.State = report.DiskSpare
		case i >= 0 && disks[i].State != report.DiskAbsent:
			continue // it has joined since the last look
		case i >= 0 && (other.State == blockstore.Absent || other.State == blockstore.Returned || other.State == blockstore.Blank && other.Replaces == 0):
			hide(&row, other.Disk, store)
			if row.Detail != "" {
				disks[i].Cause, disks[i].Detail = row.Cause, row.Detail
			}
			continue
		}
		disks = append(disks, row)
	}
	return disks
}

// hide marks the row of a member whose path leads to an empty directory, or to none, because a disk was mounted on it or above it.
func hide(row *report.Disk, found blockstore.Disk, store blockstore.Status) {
	hides := func(mount string) bool {
		return slices.ContainsFunc(store.Disks, func(m blockstore.Disk) bool {
			return m.Path == found.Path && m.Mount != "" && m.Mount != mount && place.Within(mount, m.Mount)
		})
	}
	if found.State == blockstore.Blank && hides(found.Mount) {
		row.Cause, row.Detail = report.Hidden, "a disk was mounted over it"
	}
	if row.Cause == report.Hidden && found.Host != "" { // crfs disk uncover reaches only this host's mounts
		row.Cause, row.Detail = "", "a disk was mounted over it; unmount that on "+found.Host
	}
	// The store knows no mount for a missing directory. The watcher keeps its path in the kernel's cache, so resolving it wakes no disk.
	if found.State == blockstore.Absent && errors.Is(found.Err, syscall.ENOENT) {
		if m := place.MountOf(place.Real(found.Path)); m != nil && hides(m.Mountpoint) {
			row.Cause, row.Detail = report.HiddenFolder, "a disk was mounted over a directory above it"
		}
	}
}

func memberRow(member blockstore.Disk, condition repaird.Condition) report.Disk {
	row := diskRow(member)
	if member.State == blockstore.Online && member.Leaving {
		row.State = report.DiskDraining
	} else if member.State == blockstore.Online && condition.Rebuilding {
		row.State = report.DiskRebuilding
	}
	row.SMART, row.Temperature = string(condition.SMART.Verdict), condition.SMART.Temperature
	row.SMARTDetail = strings.Join(condition.SMART.Reasons, "; ")
	row.Failing = len(condition.Failing) > 0
	if row.Failing {
		row.Detail = cmp.Or(row.Detail, strings.Join(condition.Failing, "; "))
	}
	if member.State == blockstore.Absent {
		row.LatencyMillis = 0
	}
	if member.State == blockstore.Absent && member.Leaving {
		row.Cause, row.Detail = "", "the old disk; it leaves the list once its shards are rebuilt"
	}
	return row
}

func diskRow(d blockstore.Disk) report.Disk {
	var under report.Drive
	if d.Member == 0 && d.Device != "" && d.State != blockstore.Absent { // a member's is remembered; see addDrives
		under = drive.Under(d.Info).Drive
	}
	return report.Disk{
		Drive: under, Cause: causeOf(d), Leaving: d.Leaving, Fast: d.Fast,
		ID: d.ID, Path: d.Path, State: report.DiskState(d.State), Detail: oneLine(d.Detail), Size: d.Size, Free: d.Free, Held: d.Held,
		ReadErrors: d.ReadErrors, WriteErrors: d.WriteErrors, ChecksumErrors: d.ChecksumErrors,
		LatencyMillis: float64(d.Latency.Microseconds()) / 1000,
	}
}

// oneLine joins the lines of an error that has several causes, and says each once.
func oneLine(text string) string {
	var lines []string
	for line := range strings.SplitSeq(text, "\n") {
		if !slices.Contains(lines, line) {
			lines = append(lines, line)
		}
	}
	return strings.Join(lines, "; ")
}

func causeOf(d blockstore.Disk) report.Cause {
	switch occupied, _ := errors.AsType[blockstore.OccupiedError](d.Err); {
	case errors.Is(d.Err, errOffline):
		return report.TakenOffline
	case errors.Is(d.Err, blockstore.ErrOlderTree):
		return report.OlderTree
	case uncover.CutShort(occupied.Name):
		return report.HalfUncovered
	case d.State == blockstore.Blank && d.Relayed:
		return report.Relayed
	}
	return ""
}
