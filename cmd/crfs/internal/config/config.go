// Package config reads and edits a pool's config file. It never touches a disk that the file lists.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"crfs/internal/location"
	"crfs/internal/s3"
)

// Config is a config file with its defaults filled in. Paths are absolute and clean.
type Config struct {
	Path string // of the file itself

	Pool   string // 32 lower-case hex digits, or empty
	Disks  []string
	Spares []string
	Index  string // empty for the default; see IndexDir

	KeyFile  string // opens an encrypted pool; empty to ask for a passphrase
	Compress bool

	// These five only describe the pool, whose labels decide. Each is zero when not set.
	Code     string // a name that coding.ParseKind takes
	Width    int    // or AutoWidth
	Tolerate int
	Helpers  int
	Joint    int

	Cache       int64 // bytes
	WriteBuffer int64 // bytes; 0 follows the host's memory
	DiskTimeout time.Duration
	DiskWait    time.Duration
	AutoReplace bool
	AllowOther  bool
	Listen      string // host:port, or empty for no status page

	SSHCommand []string // in place of ssh; see Remote
	foreign    bool     // the file belongs to a user who is neither this one nor root

	SMARTTypes map[string]string // for smartctl's -d, by a member's path

	S3        S3
	Fast      Fast
	Repair    Repair
	Scrub     Scrub
	Snapshots Snapshots
	Alert     Alert

	Backups map[string]Backup // by BackupKey; see Backup
}

// never is the value of Repair.SpareAfter and Scrub.Every that turns them off.
const never time.Duration = 0

// Fast is the [fast] section.
type Fast struct {
	SettleAfter time.Duration // 0 follows from how many fast members there are
}

// Repair is the [repair] section.
type Repair struct {
	Delay      time.Duration
	Threshold  int
	Rate       int64         // bytes a second; 0 for no limit
	SpareAfter time.Duration // or never
}

// S3 is the [s3] section.
type S3 struct {
	s3.Settings
	Scrub bool
}

// Scrub is the [scrub] section.
type Scrub struct {
	Every time.Duration // or never; see ScrubEvery
}

// Alert is the [alert] section.
type Alert struct {
	Command     []string // a program and its arguments
	Webhook     string
	Format      string // one of alert.Formats
	FullPercent int
}

// Default returns the settings of a file that sets nothing.
func Default() *Config {
	return &Config{
		Cache:       96 << 20,
		DiskTimeout: 30 * time.Second,
		DiskWait:    30 * time.Second,
		AutoReplace: true,
		Repair:      Repair{Delay: 10 * time.Second, Threshold: 1, SpareAfter: time.Hour},
		Scrub:       Scrub{Every: month},
		Alert:       Alert{Format: "ntfy", FullPercent: 90},
	}
}

// Load reads the file at path. Its error names every bad line, and wraps fs.ErrNotExist for a missing file.
func Load(path string) (*Config, error) {
	f, err := readFile(path)
	if err != nil {
		return nil, err
	}
	return f.config()
}

// maxProblems keeps the error readable when the file is some other program's.
const maxProblems = 10

func (f *file) config() (*Config, error) {
	entries, err := f.entries()
	if err != nil {
		return nil, err
	}
	c := Default()
	c.Path, c.foreign = f.path, isForeign(f.path)
	var problems []error
	seen := map[string]int{}
	for _, e := range entries {
		if err := apply(c, e, seen); err != nil && len(problems) < maxProblems {
			problems = append(problems, f.errorAt(e.lineOf(err), err))
		}
	}
	if len(problems) == 0 && len(c.Disks) == 0 {
		return nil, fmt.Errorf(`%s: no disks are listed; add a line such as disks = ["/mnt/disk1", "/mnt/disk2"]`, f.path)
	}
	if len(problems) > 0 {
		return nil, errors.Join(problems...)
	}
	return c, nil
}

// apply stores one entry in c. seen holds the line of each key met so far.
func apply(c *Config, e entry, seen map[string]int) error {
	if e.isSection {
		return checkSection(e.key)
	}
	set := setterOf(e.key)
	if set == nil {
		return unknownKey(e.key)
	}
	if line, twice := seen[e.key]; twice {
		return fmt.Errorf("%s is already set on line %d; keep one of the two", e.key, line)
	}
	seen[e.key] = e.line
	if err := set(c, e.value); err != nil {
		return fmt.Errorf("%s: %w", e.key, err)
	}
	return nil
}

// IndexDir is the index's directory for the pool with this id: the one configured, or else the default.
func (c *Config) IndexDir(pool string) (string, error) {
	if c.Index != "" {
		return c.Index, nil
	}
	return defaultIndex(pool, os.Geteuid() == 0)
}

// Listed returns the disks and the spares. Either may hold a member.
func (c *Config) Listed() []string { return slices.Concat(c.Disks, c.Spares) }

// HostPaths returns the directories that a mount of the pool needs.
func (c *Config) HostPaths() []string {
	paths := append(location.Local(c.Listed()), cmp.Or(c.Index, systemIndexes), filepath.Dir(cmp.Or(c.KeyFile, c.Path)))
	if c.S3.CredentialsFile != "" && len(c.Buckets()) > 0 {
		paths = append(paths, filepath.Dir(c.S3.CredentialsFile))
	}
	return paths
}

// IndexDirOf is IndexDir for another user, as far as that can be known from outside their session. It may be "".
func (c *Config) IndexDirOf(uid int, pool string) string {
	if u, err := user.LookupId(strconv.Itoa(uid)); c.Index == "" && err == nil {
		return filepath.Join(u.HomeDir, stateHome, "crfs", pool)
	}
	return c.Index
}

// absolute returns a copy of c whose paths no longer depend on the working directory.
func (c *Config) absolute() (*Config, error) {
	var errs []error
	abs := func(path string) string {
		if path == "" || location.IsFar(path) {
			return path
		}
		path, err := filepath.Abs(path)
		errs = append(errs, err)
		return path
	}
	out := *c
	out.Path, out.Index, out.KeyFile = abs(c.Path), abs(c.Index), abs(c.KeyFile)
	out.Disks, out.Spares = mapped(c.Disks, abs), mapped(c.Spares, abs)
	return &out, errors.Join(errs...)
}

func mapped(list []string, change func(string) string) []string {
	var out []string
	for _, item := range list {
		out = append(out, change(item))
	}
	return out
}
