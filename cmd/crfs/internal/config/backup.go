package config

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Backup is a [backup.NAME] section. The backup itself is defined in the pool.
type Backup struct {
	Every                  time.Duration // or never
	StaleAfter             time.Duration // or never, or automatic; see Patience
	Daily, Weekly, Monthly int           // or unset; see Keep
}

const (
	automatic time.Duration = -1
	unset     int           = -1
)

var defaultBackup = Backup{Every: day, StaleAfter: automatic, Daily: unset, Weekly: unset, Monthly: unset}

// Patience returns the age at which the backup is stale, or 0 if it never is.
func (b Backup) Patience() time.Duration {
	if b.StaleAfter == automatic {
		return max(week, 2*b.Every)
	}
	return b.StaleAfter
}

// Keep returns how many of its runs the backup keeps. Only a count that is set is lower than before.
// Three zeros turn pruning off, as they do for snapshots, but for the limit on any count.
func (b Backup) Keep(before Snapshots) Snapshots {
	count := func(set, earlier, usual int) int {
		if set == unset {
			return max(earlier, usual)
		}
		return set
	}
	keep := Snapshots{Daily: count(b.Daily, before.Daily, 7), Weekly: count(b.Weekly, before.Weekly, 4), Monthly: count(b.Monthly, before.Monthly, 12)}
	if keep == (Snapshots{}) {
		return Snapshots{Daily: maxKept, Weekly: maxKept, Monthly: maxKept}
	}
	return keep
}

var backupName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,31}$`)

// CheckBackupName refuses a name that could not stand in a key.
func CheckBackupName(name string) error {
	if !backupName.MatchString(name) {
		return fmt.Errorf("%.60q cannot name a backup; use up to 32 letters, digits, - and _, starting with a letter or digit", name)
	}
	return nil
}

// BackupKey returns a backup's name as keys are compared: without case, and with _ for -.
func BackupKey(name string) string { return strings.ReplaceAll(strings.ToLower(name), "-", "_") }

// Backup returns the settings of the backup with this name.
func (c *Config) Backup(name string) Backup {
	if b, set := c.Backups[BackupKey(name)]; set {
		return b
	}
	return defaultBackup
}

var backupKeys = map[string]func(*Backup, value) error{
	"every":       func(b *Backup, v value) (err error) { b.Every, err = v.backupPeriod(); return err },
	"stale_after": func(b *Backup, v value) (err error) { b.StaleAfter, err = v.staleAfter(); return err },
	"daily":       func(b *Backup, v value) (err error) { b.Daily, err = v.number(0, maxKept); return err },
	"weekly":      func(b *Backup, v value) (err error) { b.Weekly, err = v.number(0, maxKept); return err },
	"monthly":     func(b *Backup, v value) (err error) { b.Monthly, err = v.number(0, maxKept); return err },
}

func (v value) backupPeriod() (time.Duration, error) {
	if v.word() == "hourly" {
		return time.Hour, nil
	}
	return v.period()
}

func (v value) staleAfter() (time.Duration, error) {
	if v.word() == "auto" {
		return automatic, nil
	}
	return v.period()
}

// backupOf returns the name in a section such as backup.drawer.
func backupOf(section string) (name string, ok bool) {
	name, ok = strings.CutPrefix(section, "backup.")
	return name, ok && backupName.MatchString(name)
}

// backupSetter returns nil for any key but a backup's.
func backupSetter(key string) func(*Config, value) error {
	section, field := splitKey(key)
	name, ok := backupOf(section)
	if !ok || backupKeys[field] == nil {
		return nil
	}
	return func(c *Config, v value) error {
		b := c.Backup(name)
		err := backupKeys[field](&b, v)
		all := map[string]Backup{} // a copy of c may share the old one
		maps.Copy(all, c.Backups)
		all[BackupKey(name)], c.Backups = b, all
		return err
	}
}

func unknownBackupKey(key string) error {
	section, field := splitKey(key)
	guess, _ := Nearest(field, slices.Sorted(maps.Keys(backupKeys)))
	if _, ok := backupOf(section); !ok {
		section = "backup.NAME"
	}
	return fmt.Errorf("unknown key %.60q; did you mean %q? A backup's disks and folders are given to crfs backup add", key, section+"."+guess)
}

func (b Backup) settings(name string) []setting {
	prefix, stale := "backup."+name+".", "auto"
	if b.StaleAfter != automatic {
		stale = durationText(b.StaleAfter, "never")
	}
	return []setting{
		{prefix + "every", durationText(b.Every, "never")}, {prefix + "stale_after", stale},
		{prefix + "daily", strconv.Itoa(b.Daily)}, {prefix + "weekly", strconv.Itoa(b.Weekly)}, {prefix + "monthly", strconv.Itoa(b.Monthly)},
	}
}

// changedOfBackups returns the backups' settings that differ from their defaults.
func (c *Config) changedOfBackups() (changed []setting) {
	for _, name := range slices.Sorted(maps.Keys(c.Backups)) {
		defaults := defaultBackup.settings(name)
		changed = append(changed, slices.DeleteFunc(c.Backups[name].settings(name), func(s setting) bool { return slices.Contains(defaults, s) })...)
	}
	return changed
}
