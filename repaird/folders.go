package repaird

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"crfs/blockstore"
	"crfs/fs"
	"crfs/internal/placement"
	"crfs/repaird/internal/view"
	"crfs/repaird/internal/words"
)

// A FolderChange changes the settings of the folder at a Path from the pool's top. Its zero fields leave theirs as they are.
type FolderChange struct {
	Path  string
	Reset bool // all are first left to the folders above

	Tolerate          int
	Compress, OneDisk blockstore.Switch
	Quota             int64 // negative for none
}

// A FolderForecast says about what a change of a folder's settings would do. Sizes are in bytes.
type FolderForecast struct {
	Before, After fs.FolderSettings // that are in force; the quota is the folder's own
	Rule          placement.Rule    // for its files, afterwards
	Used          int64             // by those
	Files, Move   int64             // to be written anew
	Free          int64             // for files outside any folder with settings, afterwards
	NewFeature    bool              // the pool's format changes

	id       fs.Inode
	settings fs.FolderSettings
}

func (c FolderChange) applyTo(s fs.FolderSettings, pool placement.Rule) (fs.FolderSettings, error) {
	if c.Reset {
		s = fs.FolderSettings{}
	}
	switch {
	case c.Tolerate < 0 || c.Tolerate >= placement.MaxMembers:
		return s, fmt.Errorf("a pool has at most %d disks, so no folder survives the loss of %d", placement.MaxMembers, c.Tolerate)
	case c.Tolerate >= pool.Code.Tolerance():
		s.Tolerance = placement.AtLeast(c.Tolerate)
	case c.Tolerate > 0:
		s.Tolerance = placement.Only(c.Tolerate)
	}
	if c.Compress != blockstore.AsPool {
		s.Compress = c.Compress
	}
	if c.OneDisk != blockstore.AsPool {
		s.OneDisk = c.OneDisk
	}
	if c.Quota != 0 {
		s.Quota = max(0, c.Quota)
	}
	return s, nil
}

// ForecastFolder writes nothing. It fails where SetFolder would refuse.
func (d *Daemon) ForecastFolder(ctx context.Context, c FolderChange) (f FolderForecast, err error) {
	folders, v := d.files.Folders(), d.view()
	if f.id, err = folders.Find(c.Path); err != nil {
		return f, err
	}
	if f.id == fs.Root && c.Tolerate != 0 {
		return f, fmt.Errorf("that folder is the whole pool; use crfs convert --tolerate %d", c.Tolerate)
	}
	old, err := folders.Own(f.id)
	if err != nil {
		return f, err
	}
	if f.settings, err = c.applyTo(old, v.Rule); err != nil {
		return f, err
	}
	effect, err := folders.Forecast(ctx, f.id, f.settings)
	if err != nil {
		return f, err
	}
	f.Before, f.After, f.Rule = effect.Before, effect.After, v.Layout.RuleOf(effect.After.Tolerance)
	f.Before.Quota, f.After.Quota = old.Quota, f.settings.Quota
	f.Used, f.Files, f.Move, f.NewFeature = effect.Used, effect.Files, effect.Bytes, f.settings != old && !d.store.HasFolders()
	switch members, room := d.store.Queues(f.After.Tolerance).Lacks(); {
	case f.After.OneDisk == blockstore.On && f.settings.Compress == blockstore.On:
		err = errors.New("files that lie on one disk are not compressed; give --compress off, or --layout striped")
	case c.Quota > 0 && c.Quota < f.Used:
		err = fmt.Errorf("it holds %s, which is more than a quota of %s; delete %s of files first", words.Size(f.Used), words.Size(c.Quota), words.Size(f.Used-c.Quota))
	case c.OneDisk == blockstore.On && effect.Lays && members > 0 && v.ReadOnly == nil && v.Layout.CanPlace(f.Rule):
		err = fmt.Errorf("laying its files takes %s free on each of %d disks while it lasts; add a disk, or delete files first", words.Size(room), members)
	default:
		f.Free, err = v.FreeAfter(effect.Shift, f.After.Tolerance, f.After.Tolerance != f.Before.Tolerance)
	}
	if err != nil {
		return f, fmt.Errorf("cannot change %q: %w", c.Path, err)
	}
	return f, nil
}

// SetFolder tells its forecast, makes the change, and returns once all files are in line with their folders' settings,
// but for those that wait for others to be laid beside.
func (d *Daemon) SetFolder(ctx context.Context, c FolderChange, tell func(FolderForecast) error) (Report, error) {
	defer d.settler.policy.Hold()()
	j, err := d.changeFolder(ctx, c, tell)
	if err != nil {
		return Report{}, err
	}
	return d.await(ctx, j, d.conformer.step)
}

func (d *Daemon) changeFolder(ctx context.Context, c FolderChange, tell func(FolderForecast) error) (j *job, err error) {
	d.settings.Lock()
	defer d.settings.Unlock()
	if err := d.begin(func() error { return d.starter.start(false) }); err != nil {
		return nil, err
	}
	f, err := d.ForecastFolder(ctx, c)
	if err == nil {
		err = tell(f)
	}
	if err != nil {
		return nil, err
	}
	err = d.begin(func() error {
		if err := d.files.Folders().Set(f.id, f.settings); err != nil {
			return err
		}
		j, err = d.conformer.request(fs.Thorough, f.Move)
		return err
	})
	return j, err
}

// Secure returns once some files have the tolerance that their folders ask for. What holds up other files is no failure.
func (d *Daemon) Secure(ctx context.Context, files []fs.Inode) error {
	const rounds = 8 // files may be moved during each
	var failure error
	for round := 0; ; round++ {
		switch secured, err := d.files.Folders().Secured(files); {
		case secured || err != nil:
			return err
		case failure != nil || round == rounds:
			return cmp.Or(failure, errors.New("files or folders keep being moved, so the files' tolerance is not settled"))
		case d.walker.Paused():
			return errors.New("the work that gives files their folders' tolerance is paused; run crfs resume")
		}
		_, failure = d.conform(ctx, fs.Securing)
	}
}

func (d *Daemon) conform(ctx context.Context, kind fs.Round) (Report, error) {
	if !d.store.HasFolders() {
		return Report{}, nil
	}
	return d.command(ctx, func() (*job, error) {
		if err := d.starter.start(false); err != nil {
			return nil, err
		}
		return d.conformer.request(kind, 0)
	}, d.conformer.step)
}

// foldersAllow refuses a pool's tolerance below that of a folder which was set to less than the pool's.
// A file with names inside and outside that folder would get the lower of the two.
func (d *Daemon) foldersAllow(rule placement.Rule) error {
	list, err := d.files.Folders().List()
	for _, f := range list {
		if t := f.Own.Tolerance; t.Lowered() && t.Asked() > rule.Code.Tolerance() {
			return fmt.Errorf("cannot convert to %s: %q is set to survive fewer losses than the pool, and would then survive more; "+
				"first give it the pool's present tolerance or the new one, with crfs folder set", rule, f.Path)
		}
	}
	return err
}

func explainUnconformed(err error) error {
	switch {
	case err == nil || errors.Is(err, blockstore.ErrReadOnly):
		return err
	case errors.Is(err, blockstore.ErrUnreadable):
		err = errors.New("they cannot be read; crfs status names them")
	case errors.Is(err, blockstore.ErrNoSpace):
		err = fmt.Errorf("%w for them, as too few disks have room; delete some files or add a disk, and the work goes on", blockstore.ErrNoSpace)
	case errors.Is(err, blockstore.ErrTooFew):
		err = fmt.Errorf("%w; the work goes on when the absent ones are back", blockstore.ErrTooFew)
	}
	return fmt.Errorf("some files are not as their folders' settings ask: %w", err)
}

// narrowFirst lets stripes that lack a shard be narrowed before other data is rewritten.
func (d *Daemon) narrowFirst(ctx context.Context, v *view.View) (bool, error) {
	if !d.store.HasFolders() || !v.Layout.Rewrites().Degraded {
		return false, nil
	}
	return d.converter.step(ctx, v)
}
