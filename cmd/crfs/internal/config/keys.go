package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"

	"crfs/internal/alert"
)

// maxDisks bounds the counts of disks that a setting may give.
const maxDisks = 32

// keys holds every key, with the function that checks its value and stores it.
var keys = map[string]func(*Config, value) error{
	"pool":   func(c *Config, v value) (err error) { c.Pool, err = v.poolID(); return err },
	"disks":  func(c *Config, v value) (err error) { c.Disks, err = v.paths(c.Spares); return err },
	"spares": func(c *Config, v value) (err error) { c.Spares, err = v.paths(c.Disks); return err },
	"index":  func(c *Config, v value) (err error) { c.Index, err = v.path(); return err },

	"key_file": func(c *Config, v value) (err error) { c.KeyFile, err = v.path(); return err },
	"compress": func(c *Config, v value) (err error) { c.Compress, err = v.boolean(); return err },

	"code":     func(c *Config, v value) (err error) { c.Code, err = v.oneOf(codeNames...); return err },
	"width":    func(c *Config, v value) (err error) { c.Width, err = v.width(); return err },
	"tolerate": func(c *Config, v value) (err error) { c.Tolerate, err = v.number(1, maxDisks-1); return err },
	"helpers":  func(c *Config, v value) (err error) { c.Helpers, err = v.number(1, maxDisks-1); return err },
	"joint":    func(c *Config, v value) (err error) { c.Joint, err = v.number(1, maxDisks-1); return err },

	"write_buffer": func(c *Config, v value) (err error) { c.WriteBuffer, err = v.bufferSize(); return err },
	"cache":        func(c *Config, v value) (err error) { c.Cache, err = v.cacheSize(); return err },
	"disk_timeout": func(c *Config, v value) (err error) { c.DiskTimeout, err = v.timeout(); return err },
	"disk_wait":    func(c *Config, v value) (err error) { c.DiskWait, err = v.duration(); return err },
	"auto_replace": func(c *Config, v value) (err error) { c.AutoReplace, err = v.boolean(); return err },
	"allow_other":  func(c *Config, v value) (err error) { c.AllowOther, err = v.boolean(); return err },
	"listen":       func(c *Config, v value) (err error) { c.Listen, err = v.address(); return err },
	"ssh_command":  func(c *Config, v value) (err error) { c.SSHCommand, err = v.commandLine(); return err },

	"repair.delay":       func(c *Config, v value) (err error) { c.Repair.Delay, err = v.duration(); return err },
	"repair.threshold":   func(c *Config, v value) (err error) { c.Repair.Threshold, err = v.number(1, maxDisks); return err },
	"repair.rate":        func(c *Config, v value) (err error) { c.Repair.Rate, err = v.rate(); return err },
	"repair.spare_after": func(c *Config, v value) (err error) { c.Repair.SpareAfter, err = v.wait(); return err },

	"fast.settle_after": func(c *Config, v value) (err error) { c.Fast.SettleAfter, err = v.settleAfter(); return err },

	"scrub.every": func(c *Config, v value) (err error) { c.Scrub.Every, err = v.period(); return err },

	"s3.endpoint":         func(c *Config, v value) (err error) { c.S3.Endpoint, err = v.endpoint(); return err },
	"s3.scrub":            func(c *Config, v value) (err error) { c.S3.Scrub, err = v.boolean(); return err },
	"s3.region":           func(c *Config, v value) (err error) { c.S3.Region, err = v.region(); return err },
	"s3.credentials_file": func(c *Config, v value) (err error) { c.S3.CredentialsFile, err = v.path(); return err },

	"smart.types": func(c *Config, v value) (err error) { c.SMARTTypes, err = v.smartTypes(); return err },

	"snapshots.hourly":  func(c *Config, v value) (err error) { c.Snapshots.Hourly, err = v.number(0, maxKept); return err },
	"snapshots.daily":   func(c *Config, v value) (err error) { c.Snapshots.Daily, err = v.number(0, maxKept); return err },
	"snapshots.weekly":  func(c *Config, v value) (err error) { c.Snapshots.Weekly, err = v.number(0, maxKept); return err },
	"snapshots.monthly": func(c *Config, v value) (err error) { c.Snapshots.Monthly, err = v.number(0, maxKept); return err },

	"alert.command":      func(c *Config, v value) (err error) { c.Alert.Command, err = v.command(); return err },
	"alert.webhook":      func(c *Config, v value) (err error) { c.Alert.Webhook, err = v.webhook(); return err },
	"alert.format":       func(c *Config, v value) (err error) { c.Alert.Format, err = v.oneOf(alert.Formats...); return err },
	"alert.full_percent": func(c *Config, v value) (err error) { c.Alert.FullPercent, err = v.percent(); return err },
}

var sections = []string{"repair", "scrub", "snapshots", "smart", "alert", "fast", "s3"}

// setterOf returns nil for an unknown key.
func setterOf(key string) func(*Config, value) error {
	if set := keys[key]; set != nil {
		return set
	}
	return backupSetter(key)
}

func checkSection(name string) error {
	if _, ofBackup := backupOf(name); ofBackup || name == "backup" || slices.Contains(sections, name) {
		return nil
	}
	if guess, ok := Nearest(name, sections); ok {
		return fmt.Errorf("unknown section %.40q; did you mean [%s]?", name, guess)
	}
	return fmt.Errorf("unknown section %.40q; the sections are [%s]", name, strings.Join(sections, "], ["))
}

// unknownKey looks for the key in every section: a right key in the wrong place is as common as a typo.
func unknownKey(key string) error {
	if strings.HasPrefix(key, "backup.") {
		return unknownBackupKey(key)
	}
	section, name := splitKey(key)
	homes := map[string]string{}
	for known := range keys {
		knownSection, knownName := splitKey(known)
		homes[knownName] = knownSection
	}
	guess, isNear := Nearest(name, slices.Sorted(maps.Keys(homes)))
	place := "under [" + homes[guess] + "]"
	if homes[guess] == "" {
		place = "above the first [section]"
	}
	switch {
	case slices.Contains(sections, key):
		return fmt.Errorf("%s is a section; write [%s] on a line of its own, with its keys below", key, key)
	case guess == name:
		return fmt.Errorf("unknown key %.60q; %s belongs %s", key, name, place)
	case !isNear:
		return fmt.Errorf("unknown key %.60q; the nearest is %q, and mount.example.toml lists them all", key, guess)
	case homes[guess] == section:
		return fmt.Errorf("unknown key %.60q; did you mean %q?", key, guess)
	default:
		return fmt.Errorf("unknown key %.60q; did you mean %q, %s?", key, guess, place)
	}
}

func splitKey(key string) (section, name string) {
	dot := strings.LastIndexByte(key, '.')
	return key[:max(dot, 0)], key[dot+1:]
}

// Nearest returns the closest choice, and whether it is close enough to be what was meant.
func Nearest(word string, choices []string) (guess string, isNear bool) {
	word = word[:min(len(word), 64)]
	distance := func(choice string) int {
		d := levenshtein.ComputeDistance(word, choice)
		if len(word) > 3 && slices.Equal(slices.Sorted(slices.Values([]byte(word))), slices.Sorted(slices.Values([]byte(choice)))) {
			return min(d, 1) // letters that were swapped are one slip
		}
		if len(word) > 3 && len(choice) > 3 && (strings.Contains(choice, word) || strings.Contains(word, choice)) {
			return min(d, 2)
		}
		return d
	}
	guess = slices.MinFunc(choices, func(a, b string) int { return distance(a) - distance(b) })
	return guess, distance(guess) <= max(len(guess)/2, 1)
}
