package backup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"crfs/cmd/crfs/internal/report"
	"crfs/internal/alert"
	"crfs/repaird"
)

// Verify reads all of a backup, heals what its parity allows, and compares its last run with the pool.
func (s *Set) Verify(ctx context.Context, name string) (check report.BackupCheck, err error) {
	b, err := s.find(name)
	if err != nil {
		return check, err
	}
	var left condition
	check.Name = s.recordOf(b).Name
	err = s.withTurn(ctx, b, report.BackupVerifying, func(ctx context.Context) error {
		start := time.Now()
		t, err := s.open(s.recordOf(b))
		if err != nil {
			return err
		}
		err = s.verify(ctx, t, b, &check)
		if err == nil {
			left, err = t.condition()
		}
		check.Degraded, check.Seconds = left.Degraded, time.Since(start).Seconds()
		return errors.Join(err, t.close())
	})
	if err != nil {
		return check, fmt.Errorf("the backup %s was not verified: %w", check.Name, err)
	}
	if err := s.change(b, func(r *record) { r.Verified, r.Faults, r.condition = now(), check.Faults, left }); err != nil {
		s.Log.Warn("the pool could not note the outcome", "backup", check.Name, "error", err)
	}
	if check.Faults > 0 {
		s.tell(alert.BackupDamaged, fmt.Sprintf("The backup %s has %s.", check.Name, report.Count(check.Faults, "fault")), nil)
	}
	return check, nil
}

func (s *Set) verify(ctx context.Context, t *target, b *backup, check *report.BackupCheck) error {
	fault := func(text string) {
		check.Faults++
		if len(check.Problems) < report.MaxDamagedFiles {
			check.Problems = append(check.Problems, text)
		}
	}
	if err := t.files.Check(fault); err != nil {
		return err
	}
	scrub, err := t.scrub(ctx, func(done int64) { s.advance(b, done) })
	if err != nil {
		return err
	}
	if err := t.mend(ctx); err != nil {
		t.log.Warn("the backup was not mended", "error", err)
	}
	var named []string
	found, err := s.Files.VerifyBackup(ctx, t.files, func(path, what string) {
		if len(named) < report.MaxDamagedFiles {
			named = append(named, path)
		}
		fault(report.Quote(path) + ": " + what)
	})
	check.Files, check.Read, check.Compared, check.Checked, check.Healed = found.Files, found.Bytes, found.Compared, scrub.Checked, scrub.Healed
	for _, path := range scrub.Files { // those that only the past has
		if !slices.Contains(named, path) {
			fault(report.Quote(path) + ": it cannot be read in full")
		}
	}
	check.Faults = max(check.Faults, scrub.FileCount, min(scrub.Unrecoverable, 1))
	return err
}

func (t *target) scrub(ctx context.Context, progress func(done int64)) (r repaird.ScrubReport, err error) {
	mender, done := t.mender(), make(chan struct{})
	go func() {
		defer close(done)
		r, err = mender.Scrub(ctx)
	}()
	for tick := time.Tick(lookEvery); ; {
		select {
		case <-done:
			return r, err
		case <-tick:
			progress(t.store.Status().MemberRead)
		}
	}
}
