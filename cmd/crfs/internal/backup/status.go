package backup

import (
	"cmp"
	"slices"
	"time"

	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/report"
	"crfs/internal/crypt"
)

// Status touches no disk. The warnings are about the list itself.
func (s *Set) Status() (backups []report.Backup, warnings []string) {
	all := s.list()
	if len(all) == 0 {
		if s.unread != nil {
			warnings = []string{s.unread.Error()}
		}
		return nil, warnings
	}
	c, keys, at := s.Config(), s.Store.Keys(), now()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, b := range all {
		backups = append(backups, b.status(c.Backup(b.Name), keys, at))
	}
	return backups, nil
}

// age counts from when the backup was added, until it has run.
func (r record) age(at moment) time.Duration {
	if r.Ran.IsZero() {
		return at.since(r.Added)
	}
	return at.since(r.Ran)
}

func (r record) stale(c config.Backup, at moment) bool {
	return c.Patience() > 0 && r.age(at) >= c.Patience()
}

func (b *backup) status(c config.Backup, keys crypt.List, at moment) report.Backup {
	out := report.Backup{
		Name: b.Name, Pool: b.Pool, State: cmp.Or(b.doing, report.BackupIdle), Disks: b.Disks, Folders: b.Folders.Strings(), Encrypted: b.Secret != nil, Local: b.local(),
		LastRun: b.Ran.Wall, Age: int64(b.age(at) / time.Second), StaleAfter: int64(c.Patience() / time.Second), Stale: b.stale(c, at), Failure: b.Failure,
		Runs: b.Runs, Used: b.Used, Free: b.Free, Unreadable: b.Unreadable, UnreadableFiles: b.Named.Strings(), Degraded: b.Degraded,
		Verified: b.Verified.Wall, Faults: b.Faults,
	}
	if b.doing == "" && b.plan.away() {
		out.State = report.BackupAway
	}
	if b.plan.disks != nil && c.Every > 0 && out.State == report.BackupIdle {
		out.NextRun = at.Wall.Add(b.plan.wait(b.record, c.Every, at)).Truncate(time.Second)
	}
	if !slices.ContainsFunc(keys.Keys, func(w crypt.Wrapped) bool { return w.ID == b.PoolKey }) {
		out.OldKey = b.PoolKey
	}
	return out
}

// Work returns the runs and verifies that are under way: those of one backup, or with "" of all.
func (s *Set) Work(name string) (work []report.Work) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, b := range s.all {
		if b.doing == "" || name != "" && config.BackupKey(name) != config.BackupKey(b.Name) {
			continue
		}
		w := report.Work{Kind: "backup", Detail: b.Name, Done: b.done, Rate: int64(float64(b.done) / max(time.Since(b.began).Seconds(), 1))}
		if b.doing == report.BackupVerifying {
			w.Kind = "verify"
		}
		work = append(work, w)
	}
	return work
}
