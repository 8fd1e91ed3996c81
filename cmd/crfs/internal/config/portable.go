package config

import (
	"errors"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/pelletier/go-toml/v2/unstable"
)

// portable lists the settings that suit the pool on any host, each as a file would have it between quotes.
// None runs a command, holds a secret, names a path or lets anyone in.
func (c *Config) portable() []setting {
	return []setting{
		{"compress", strconv.FormatBool(c.Compress)},
		{"disk_timeout", durationText(c.DiskTimeout, "0s")},
		{"disk_wait", durationText(c.DiskWait, "0s")},
		{"auto_replace", strconv.FormatBool(c.AutoReplace)},
		{"repair.delay", durationText(c.Repair.Delay, "0s")},
		{"repair.threshold", strconv.Itoa(c.Repair.Threshold)},
		{"repair.rate", sizeText(c.Repair.Rate)},
		{"repair.spare_after", durationText(c.Repair.SpareAfter, "never")},
		{"fast.settle_after", durationText(c.Fast.SettleAfter, "auto")},
		{"scrub.every", durationText(c.Scrub.Every, "never")},
		{"snapshots.hourly", strconv.Itoa(c.Snapshots.Hourly)},
		{"snapshots.daily", strconv.Itoa(c.Snapshots.Daily)},
		{"snapshots.weekly", strconv.Itoa(c.Snapshots.Weekly)},
		{"snapshots.monthly", strconv.Itoa(c.Snapshots.Monthly)},
		{"alert.format", c.Alert.Format},
		{"alert.full_percent", strconv.Itoa(c.Alert.FullPercent)},
	}
}

// changed returns the portable settings that differ from their defaults.
func (c *Config) changed() []setting {
	defaults := Default().portable()
	return append(slices.DeleteFunc(c.portable(), func(s setting) bool { return slices.Contains(defaults, s) }), c.changedOfBackups()...)
}

// Portable returns, by key, the settings that differ from their defaults and suit the pool on any host.
func (c *Config) Portable() map[string]string {
	values := map[string]string{}
	for _, s := range c.changed() {
		values[s.key] = s.value
	}
	return values
}

// PortableLines returns the same as lines of a file.
func (c *Config) PortableLines() (lines []string) {
	for _, s := range c.changed() {
		lines = append(lines, s.line())
	}
	return lines
}

var needsNoQuotes = regexp.MustCompile(`^(true|false|\d+)$`)

func (s setting) line() string {
	if needsNoQuotes.MatchString(s.value) {
		return s.key + " = " + s.value
	}
	return s.key + " = " + quote(s.value)
}

// SetPortable sets what Portable gave. That may come from anyone's disks, so it takes no other key. An error changes nothing.
func (c *Config) SetPortable(key, text string) error {
	if backupSetter(key) == nil && !slices.ContainsFunc(c.portable(), func(s setting) bool { return s.key == key }) {
		return errors.New("it is no setting that may come from the disks")
	}
	next := *c
	if err := setterOf(key)(&next, value{kind: unstable.String, text: text}); err != nil {
		return err
	}
	*c = next
	return nil
}

// HostBound returns the keys that are set and not portable, but for those that crfs import has flags for.
func (c *Config) HostBound() (names []string) {
	for key, set := range map[string]bool{
		"spares": len(c.Spares) > 0, "smart.types": len(c.SMARTTypes) > 0,
		"cache": c.Cache != Default().Cache, "write_buffer": c.WriteBuffer != 0,
		"ssh_command": len(c.SSHCommand) > 0, "allow_other": c.AllowOther, "listen": c.Listen != "",
		"s3.endpoint": c.S3.Endpoint != "" && len(c.Buckets()) == 0, "s3.scrub": c.S3.Scrub, // a pool in a bucket is not found without its endpoint
		"s3.credentials_file": c.S3.CredentialsFile != "" && len(c.Buckets()) == 0,
		"alert.command":       len(c.Alert.Command) > 0, "alert.webhook": c.Alert.Webhook != "",
	} {
		if set {
			names = append(names, key)
		}
	}
	slices.Sort(names)
	return names
}

// IsKey reports whether a file may have the key.
func IsKey(key string) bool { return setterOf(key) != nil }

func durationText(d time.Duration, zero string) string {
	if d == 0 {
		return zero
	}
	for _, unit := range []string{"d", "h", "min", "s"} {
		if d%timeUnits[unit] == 0 {
			return strconv.FormatInt(int64(d/timeUnits[unit]), 10) + unit
		}
	}
	return strconv.FormatFloat(float64(d)/float64(time.Millisecond), 'f', -1, 64) + "ms"
}

func sizeText(bytes int64) string {
	switch {
	case bytes > 0 && bytes%(1<<20) == 0:
		return strconv.FormatInt(bytes>>20, 10) + "MiB"
	case bytes > 0 && bytes%1e6 == 0:
		return strconv.FormatInt(bytes/1e6, 10) + "MB"
	}
	return strconv.FormatInt(bytes, 10)
}
