package daemon

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/advice"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/place"
	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/uncover"
	"crfs/internal/crypt"
)

// isBare tells the directory that an unmounted disk leaves behind from an empty disk.
func isBare(d blockstore.Disk) bool {
	return d.State == blockstore.Blank && d.Mount != place.Real(d.Path)
}

func isDenied(d blockstore.Disk) bool { return errors.Is(d.Err, syscall.EACCES) }

// explain puts right what the store cannot know of a pool that did not open. Disks that this
// user may not read are not missing, so that error is no UnavailableError any more.
func explain(err error, c *config.Config) error {
	cause, ok := errors.AsType[*blockstore.UnavailableError](err)
	if !ok {
		return err
	}
	if i := slices.IndexFunc(cause.Disks, isDenied); i >= 0 {
		return fmt.Errorf("%s: %w", cause.Disks[i].Detail, errNotYours)
	}
	if hidden := hiddenAmong(cause.Disks); len(hidden) > 0 {
		problem := advice.Uncover(hidden, c)
		return fmt.Errorf("%w\n%s %s Run: %s", err, problem.Text, problem.Advice, problem.Command)
	}
	return err
}

func hiddenAmong(disks []blockstore.Disk) (paths []string) {
	for _, d := range disks {
		if causeOf(d) == report.HalfUncovered || (d.State == blockstore.Blank || d.State == blockstore.Absent) && uncover.Hides(d.Path) {
			paths = append(paths, d.Path)
		}
	}
	return paths
}

func unavailableStatus(c *config.Config, cause *blockstore.UnavailableError) *report.Status {
	s := &report.Status{
		State: report.Unavailable, Time: time.Now(), Pool: c.Pool, Redundancy: -1, DeviceRedundancy: -1, DomainRedundancy: -1,
	}
	dir, _ := c.IndexDir(c.Pool) // with none, nothing is remembered
	remembered := loadRecord(dir, c.Pool).content
	s.Events = remembered.Events
	for _, d := range cause.Disks {
		if isBare(d) {
			d.State, d.Detail, d.Size = blockstore.Absent, "an empty directory, with no disk mounted on it", 0
		}
		d.Member = 0 // for diskRow to look at its drive
		row := diskRow(d)
		if d.State == blockstore.Absent {
			row.Drive = remembered.Drives[d.Path]
		}
		explainUnmounted(&row, d)
		s.Disks = append(s.Disks, row)
	}
	if !errors.Is(cause, blockstore.ErrTooFew) && !errors.Is(cause, blockstore.ErrUnreadable) {
		return new(advice.Refused(*s, oneLine(cause.Error())))
	}
	return new(advice.Unavailable(*s, c, oneLine(cause.Error()), hiddenAmong(cause.Disks), syscall.Geteuid() == 0))
}

// lockedStatus says what the labels and the journal's headers do, which is all that can be read without a secret.
func lockedStatus(c *config.Config, err error, cause *blockstore.LockedError) *report.Status {
	s := &report.Status{
		State: report.Locked, Time: time.Now(), Pool: cause.Pool.String(), Code: cause.Code.String(), AutoWidth: cause.AutoWidth, Encryption: cause.Cipher,
		Tolerance: cause.Code.Tolerance(), Redundancy: cause.Code.Tolerance(),
	}
	for _, d := range cause.Disks {
		s.Disks = append(s.Disks, diskRow(d))
		if d.Member != 0 && d.State == blockstore.Absent && !d.Leaving {
			s.Redundancy--
		}
	}
	s.DeviceRedundancy = s.Redundancy
	why := ""
	if c.KeyFile != "" || errors.Is(err, crypt.ErrWrongSecret) {
		why = err.Error()
	}
	return new(advice.Locked(*s, c, why))
}
