package config

import (
	"testing"
	"time"
)

func TestBackupSettings(t *testing.T) {
	c := load(t, twoDisks+"backup.USB-1.every = \"hourly\"\n[backup.sister]\nevery = \"monthly\"\ndaily = 0\n[backup]\ndrawer.stale_after = \"never\"\n")
	restored := Default()
	for key, text := range c.Portable() {
		check(t, restored.SetPortable(key, text))
	}
	for name, want := range map[string]struct {
		every, patience time.Duration
		daily           int
	}{"usb-1": {time.Hour, week, 7}, "Sister": {month, 2 * month, 0}, "drawer": {day, never, 7}, "other": {day, week, 7}} {
		if b := c.Backup(name); b.Every != want.every || b.Patience() != want.patience || b.Keep(Snapshots{}).Daily != want.daily || restored.Backup(name) != b {
			t.Errorf("%s has %+v, and %+v once restored", name, b, restored.Backup(name))
		}
	}
}
