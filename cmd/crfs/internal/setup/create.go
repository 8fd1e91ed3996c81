package setup

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/afar"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/drive"
	"crfs/cmd/crfs/internal/place"
	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/vet"
	"crfs/internal/disk"
	"crfs/internal/location"
	"crfs/internal/placement"
	"crfs/internal/remote"
)

// Created describes a new pool.
type Created struct {
	Config   *config.Config
	Rule     placement.Rule
	Usable   int64
	Warnings []string
	// Roomier says how another width would hold more. It is empty if none would.
	Roomier string
	Domains string // says what the loss of one means. It is empty if the pool has none
	Fast    []string
	// FastCopies is on how many devices those lie.
	FastCopies int
	Sources    []string // the disks whose files are yet to move in
}

// Options are what an owner asked of a new pool.
type Options struct {
	Index      string
	Choice     Choice
	Encryption Encryption
	Compress   bool
	Fast       []string // directories for fast members, beside the disks
	Enclosures []Enclosure
	KeepFiles  bool // the disks hold files, so each member is a new folder on one
	Force      bool // a directory may be used though its disk is not mounted
}

// Create labels disks as a new pool and writes its config to path. With no disks, it takes them
// from the file that is there. All paths are absolute. It checks all that it can before it writes.
func Create(path string, disks []string, opts Options) (Created, error) {
	c, err := draft(path, disks)
	if err != nil {
		return Created{}, err
	}
	if len(disks) == 0 { // the file may list the fast ones too
		c.Disks = slices.DeleteFunc(c.Disks, func(dir string) bool { return slices.Contains(opts.Fast, dir) })
	}
	seats, err := seatsOf(slices.Concat(c.Disks, opts.Fast), len(opts.Fast), opts.Enclosures)
	if err != nil {
		return Created{}, err
	}
	rule, err := opts.Choice.orFile(c).newRule(seats)
	if err != nil {
		return Created{}, err
	}
	var id blockstore.PoolID
	_, _ = rand.Read(id[:]) // documented never to fail
	c.Pool, c.Index = id.String(), cmp.Or(opts.Index, c.Index)
	c.KeyFile, c.Compress = cmp.Or(opts.Encryption.KeyFile, c.KeyFile), opts.Compress || c.Compress
	c.SetRule(rule)
	given := c.Disks
	if opts.KeepFiles {
		if c.Disks, err = memberFolders(given); err != nil {
			return Created{}, err
		}
	}
	hard := c.Disks
	c.Disks = slices.Concat(hard, opts.Fast)
	warnings, err := checkDisks(c, opts.Force, opts.Fast...)
	if err != nil {
		return Created{}, err
	}
	infos, err := measureAll(c, given, rule, len(disks) == 0)
	if err != nil {
		return Created{}, err
	}
	fast, err := measureFast(c.Remote(), opts.Fast)
	if err != nil {
		return Created{}, err
	}
	if err := vet.OneNameEach(slices.Concat(given, opts.Fast), slices.Concat(infos, fast)); err != nil && rule.SurviveDomain && !opts.Force {
		return Created{}, fmt.Errorf("%w, or give --force", err)
	}
	created := Created{Config: c, Rule: rule, Fast: opts.Fast, FastCopies: disk.Apart(fast), Domains: domainsNote(rule, seats)}
	created.Warnings = append(warnings, sharedDevices(slices.Concat(given, opts.Fast), slices.Concat(infos, fast))...)
	if opts.KeepFiles {
		if infos, err = created.countFiles(given); err != nil {
			return Created{}, err
		}
	}
	created.Usable, created.Roomier = blockstore.UsableWith(rule, infos), roomier(c, rule, infos, seats)
	key, err := opts.Encryption.firstSecret(c, given)
	if err != nil {
		return Created{}, err
	}
	created.Warnings = append(created.Warnings, unencrypted(c, key)...)
	err = inFolders(location.Local(hard), func() error {
		_, err := blockstore.CreateWith(blockstore.Options{
			Paths: hard, Fast: opts.Fast, Pool: id, Timeout: c.DiskTimeout, Secret: key, Compress: c.Compress,
			Enclosures: enclosuresOf(c.Disks, seats), Remote: c.Remote(), Admit: func(string) (bool, error) { return opts.Force, nil },
		}, rule)
		return err
	})
	if err != nil {
		return Created{}, suggestKeeping(err, location.Local(hard), opts.KeepFiles)
	}
	if err := save(c, rule, len(disks) == 0); err != nil {
		return Created{}, fmt.Errorf("the disks are labelled, but: %w; write the config with crfs import", err)
	}
	return created, nil
}

func draft(path string, disks []string) (*config.Config, error) {
	old, err := config.Load(path)
	switch {
	case err == nil && old.Pool != "":
		return nil, fmt.Errorf("%q is the config of pool %s already; name another file with -c", path, old.Pool)
	case len(disks) == 0 && errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("no disks are given, and there is no %q to list them", path)
	case len(disks) == 0:
		return old, err
	}
	c := config.Default()
	c.Path, c.Disks = path, disks
	return c, nil
}

// checkDisks lets a pool lie in memory only as a whole.
func checkDisks(c *config.Config, force bool, fast ...string) (warnings []string, err error) {
	pool, err := checkPlaces(c)
	if err != nil {
		return nil, err
	}
	pool.Force, pool.Trial = force, !slices.ContainsFunc(c.Disks, func(dir string) bool { return !pool.InMemory(dir) })
	for _, dir := range c.Listed() {
		if err := pool.Disk(dir); err != nil {
			return nil, err
		}
	}
	hard := slices.DeleteFunc(slices.Clone(c.Listed()), func(dir string) bool { return slices.Contains(fast, dir) })
	return slices.Concat(vet.Warnings(hard...), vet.FastWarnings(fast...), pool.FarWarnings(c.Listed()...), pool.HostWarnings()), nil
}

// measureAll checks that the config and the disks can be written, and measures them. disks are the members, or the folders above them.
func measureAll(c *config.Config, disks []string, rule placement.Rule, fileExists bool) (infos []disk.Info, err error) {
	if fileExists {
		err = checkWritable("config", filepath.Dir(place.Real(c.Path)))
	} else {
		err = c.CheckCreate()
	}
	if err != nil {
		return nil, err
	}
	for _, path := range disks {
		info, err := measureWritable(c.Remote(), "disk", path)
		if err != nil {
			return nil, err
		}
		infos = append(infos, info)
	}
	if blockstore.UsableWith(rule, infos) == 0 {
		return nil, tooSmall(rule)
	}
	return infos, nil
}

func tooSmall(rule placement.Rule) error {
	return fmt.Errorf("the disks are too small or too full for %v: crfs keeps about 20 MiB free on each", rule)
}

func measureFast(hosts *remote.Hosts, paths []string) (infos []disk.Info, err error) {
	for _, path := range paths {
		info, err := measureWritable(hosts, "fast disk", path)
		if err != nil {
			return nil, err
		}
		infos = append(infos, info)
	}
	return infos, nil
}

func measureWritable(hosts *remote.Hosts, role, path string) (disk.Info, error) {
	if !location.IsFar(path) {
		info, err := measure(path)
		if err == nil {
			err = checkWritable(role, path)
		}
		return info, err
	}
	facts, err := afar.Measure(hosts, path)
	if err == nil && facts.Unwritable != nil {
		err = fmt.Errorf("cannot write to the %s's directory %q: %w; give it to the user who logs in there", role, path, facts.Unwritable)
	}
	return facts.Info, err
}

func checkPlaces(c *config.Config) (vet.Pool, error) {
	index, err := c.IndexDir(c.Pool)
	if err != nil {
		return vet.Pool{}, err
	}
	pool := vet.Pool{Config: c, Index: index}
	if err := cmp.Or(pool.Apart(), pool.IndexApart(), place.Outside(place.Use{Role: "config", Path: c.Path}, place.Disks(c.Listed()...)...)); err != nil {
		return pool, err
	}
	if err := cmp.Or(checkWritable("index", index), vet.NewIndex(index)); err != nil {
		return pool, fmt.Errorf("%w; choose another place with --index", err)
	}
	return pool, nil
}

func checkWritable(role, dir string) error {
	if _, err := place.Writable(dir); err != nil {
		return fmt.Errorf("cannot write to the %s's directory %q: %w", role, dir, err)
	}
	return nil
}

func save(c *config.Config, rule placement.Rule, fileExists bool) error {
	if !fileExists {
		return c.Create()
	}
	_, err := config.Update(c.Path, func(f *config.Config) {
		f.Pool, f.Index, f.Disks = c.Pool, c.Index, c.Disks
		f.KeyFile, f.Compress = c.KeyFile, c.Compress
		f.SetRule(rule)
	})
	return err
}

func sharedDevices(paths []string, infos []disk.Info) []string {
	var members []drive.Member
	for i, info := range infos {
		members = append(members, drive.Member{Path: paths[i], Fates: drive.Under(info).Fates})
	}
	return drive.Share(members).Warnings()
}

func roomier(c *config.Config, rule placement.Rule, infos []disk.Info, seats []placement.Seat) string {
	better := roomiest(rule, infos, seats)
	if better == rule {
		return ""
	}
	return fmt.Sprintf("Another width gives more space: %v would hold %s and survive as many losses. To change to it: %s",
		better, report.Bytes(blockstore.UsableWith(better, infos)),
		report.Command(append([]string{"crfs", "convert", "-c", c.Path}, flags(better)...)...))
}
