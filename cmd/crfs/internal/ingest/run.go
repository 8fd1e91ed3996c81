package ingest

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"crfs/cmd/crfs/internal/place"
	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/vet"
)

// roomPatience is how long the pool may take to see space that was freed.
const roomPatience = 2 * time.Second

// Options say what moves where.
type Options struct {
	Sources []string // absolute; of two files with one name, the earlier source's keeps it
	Into    string   // a folder in the pool, from its top or with the mount point before it
	DryRun  bool
	Show    func(report.Work)
	Warn    func(string)
}

type run struct {
	pool       Pool
	opts       Options
	top        *dir
	topFolder  *folder
	device     uint64 // of top; what lies on any other is no copy
	staging    *staging
	meter      *meter
	result     *Result
	keys       *keyring
	sealed     time.Time          // when the pool last vouched for itself
	hasFolders bool               // with settings, at that time
	copied     map[string]version // by the path of the original, which is kept
	warned     map[string]bool
}

// Run moves the sources' contents into the pool. The result says how far it got, also after an error.
func Run(ctx context.Context, pool Pool, opts Options) (*Result, error) {
	r := &run{pool: pool, opts: opts, copied: map[string]version{}, warned: map[string]bool{}, result: &Result{
		DryRun: opts.DryRun, Shared: []string{}, Renamed: []Rename{}, Stayed: []Note{}, Skipped: []Note{}, Warnings: []string{},
	}}
	err := r.run(ctx)
	if ctx.Err() != nil && err != nil {
		err = errors.New("interrupted")
	}
	if err != nil && r.meter != nil {
		err = fmt.Errorf("%w\nnothing is lost: what has not moved is still in its source, and the same command goes on from here", err)
	}
	if err != nil {
		r.result.Error = err.Error()
	}
	return r.result, err
}

func (r *run) run(ctx context.Context) (err error) {
	room, err := r.pool.Room()
	if err != nil {
		return err
	} else if err := room.check(); err != nil {
		return err
	} else if err := vet.Sources(room.paths(), room.FarInMemory, r.opts.Sources); err != nil {
		return err
	}
	if r.top, err = openRoot(r.pool.MountPoint); err != nil {
		return poolError(r.top.self(), err)
	}
	defer r.top.closeRoot()
	s := &scanner{result: r.result, show: r.opts.Show, dryRun: r.opts.DryRun, linked: map[inode]*file{}, seen: map[inode]bool{}}
	if s.bounds, err = newBounds(r.top, room.Own); err != nil {
		return fmt.Errorf("cannot use the pool at %q: %w; run this as the user who mounted it, or mount it with --allow-other", r.pool.MountPoint, err)
	} else if s.pool != room.Device {
		return fmt.Errorf("%q does not show the pool, which was unmounted while in use or lies under another mount; mount it again", r.pool.MountPoint)
	}
	keys, err := r.pool.Keys()
	if err != nil {
		return err
	}
	s.keys = newKeyring(keys, room.Own, s.pool)
	r.device, r.keys = s.pool, s.keys
	into, err := r.intoParts()
	if err != nil {
		return err
	}
	sources, err := r.openSources(s.bounds, room.Members)
	for _, src := range sources {
		defer src.root.closeRoot()
	}
	if err != nil {
		return err
	}
	if !r.opts.DryRun {
		if r.staging, err = openStaging(r.top); err != nil {
			return err
		}
		defer func() { err = r.tidy(err) }()
	}
	root, err := s.rootFolder(r.top, into, sources)
	if err != nil {
		return err
	} else if err := s.scan(ctx, root); err != nil {
		return err
	} else if s.files, err = r.withoutKeys(ctx, s.files); err != nil {
		return err
	}
	r.topFolder = s.folders[0]
	r.settle(s.files, &room)
	r.warnOfAccess(s.folders, root)
	r.noteKept(sources)
	if err := r.moveTree(ctx, s.tree, root); err != nil || r.opts.DryRun {
		return err
	}
	return r.lookAgain(ctx, s.bounds, sources)
}

// warn says each thing once, and at once.
func (r *run) warn(text string) {
	if !r.warned[text] {
		r.warned[text], r.result.Warnings = true, append(r.result.Warnings, text)
		r.opts.Warn(text)
	}
}

// noteKept says which sources are only copied, before the hours that this may take, and again in the result.
func (r *run) noteKept(sources []*source) {
	for _, src := range sources {
		if src.known {
			continue
		} else if names, err := src.root.list(); err != nil || len(names) > 0 {
			r.warn(report.Quote(src.root.name) + " is only copied, as its filesystem is of type " + src.fsType)
			r.result.stay(src.root.name, src.whyKept())
		}
	}
}

func (r *run) withoutKeys(ctx context.Context, files []*file) ([]*file, error) {
	keys, err := r.keys.search(ctx, files, r.opts.Show, r.warn)
	return slices.DeleteFunc(files, func(f *file) bool {
		if keys[f] {
			for _, n := range f.names {
				r.result.stay(n.from.path(), errKey)
			}
		}
		return keys[f]
	}), err
}

func (r *run) intoParts() ([]string, error) {
	path := filepath.Clean(r.opts.Into)
	if filepath.IsAbs(path) {
		if inside, err := filepath.Rel(r.pool.MountPoint, place.Real(path)); err == nil && filepath.IsLocal(inside) {
			path = inside
		} else {
			path = filepath.Clean("." + path)
		}
	}
	parts := strings.Split(path, "/")
	switch {
	case path == ".":
		return nil, nil
	case !filepath.IsLocal(path):
		return nil, fmt.Errorf("--into %q leads out of the pool", r.opts.Into)
	case isReserved(parts[0]):
		return nil, fmt.Errorf("--into %q: crfs uses the name %s itself", r.opts.Into, parts[0])
	}
	return parts, nil
}

func (r *run) openSources(b bounds, members []Member) (sources []*source, err error) {
	var uses []place.Use
	for _, path := range r.opts.Sources {
		src, err := b.openSource(path, members)
		if err != nil {
			return sources, err
		}
		sources, uses = append(sources, src), append(uses, place.Use{Role: "source", Path: path})
	}
	return sources, place.Apart(uses...)
}

func (r *run) moveTree(ctx context.Context, t tree, root *folder) error {
	for _, f := range t.files {
		r.result.Files, r.result.Bytes = r.result.Files+int64(len(f.names)), r.result.Bytes+f.data
	}
	o, err := r.plan(t.files)
	if err == nil {
		err = r.checkFolders(t.files)
	}
	r.result.Fits, r.result.Free = err == nil, o.free
	if err != nil || r.opts.DryRun {
		return err
	}
	if err := r.staging.makeFolders(t.folders); err != nil {
		return err
	}
	for _, f := range t.folders {
		if err := r.staging.checkApart(f); err != nil {
			return err
		}
	}
	if root.err != nil {
		return poolError(root.to.self(), root.err)
	}
	if files := r.withFolders(t); len(files) < len(t.files) {
		if o, err = r.plan(files); err != nil {
			return err
		}
		t.files = files
	}
	r.meter = &meter{show: r.opts.Show, start: time.Now(), total: dataOf(t.files), files: len(t.files)}
	if err := r.moveAll(ctx, o); err != nil {
		return err
	}
	// Without a batch, nothing has made the folders durable yet.
	if err := r.seal(ctx); err != nil {
		return err
	}
	r.removeFolders(t.folders)
	return nil
}

// plan fails if the files do not fit. The pool may first be rebalanced, if that wins room.
func (r *run) plan(files []*file) (order, error) {
	for rebalanced := r.opts.DryRun; ; rebalanced = true {
		room, err := r.pool.Room()
		if err != nil {
			return order{}, err
		}
		o := plan(files, &room)
		if len(o.stuck) == 0 {
			return o, nil
		} else if rebalanced || room.Stranded == 0 {
			return o, shortage(files, &room, o)
		} else if err := r.pool.Rebalance(); err != nil {
			return order{}, err
		}
	}
}

// withFolders returns the files whose folders were made, and notes the folders that were not.
func (r *run) withFolders(t tree) []*file {
	for _, f := range t.folders {
		if f.err != nil && f.parent.err == nil {
			for _, b := range f.branches {
				r.result.stay(b.path(), f.err)
			}
		}
	}
	return slices.DeleteFunc(slices.Clone(t.files), func(f *file) bool {
		lost := func(n name) bool { return n.folder.err != nil }
		i := slices.IndexFunc(f.names, lost)
		for _, n := range f.names {
			if i >= 0 && !lost(n) {
				r.result.stay(n.from.path(), fmt.Errorf("it is a hard link to %s, which stays", report.Quote(f.names[i].from.path())))
			}
		}
		return i >= 0
	})
}

// moveAll plans again when the room is not as it was foreseen: a file has stayed, or another program has written.
// Once under way it goes on while anything fits, as the room may turn out better than the plan again.
func (r *run) moveAll(ctx context.Context, o order) (err error) {
	for fresh := true; len(o.batches)+len(o.stuck) > 0; {
		ready := len(o.batches) > 0
		if ready {
			if ready, err = r.awaitRoom(ctx, o.batches[0]); err != nil {
				return err
			}
		}
		if ready || fresh {
			if err := r.moveBatch(ctx, o.batches[0].files); err != nil {
				return err
			}
			o.batches, fresh = o.batches[1:], false
			continue
		}
		var files []*file
		for _, b := range o.batches {
			files = append(files, b.files...)
		}
		o, err = r.plan(append(files, o.stuck...))
		if len(o.batches) == 0 {
			return err
		}
		fresh = true
	}
	return nil
}

func (r *run) awaitRoom(ctx context.Context, b batch) (bool, error) {
	if b.rebalance {
		if err := r.pool.Rebalance(); err != nil {
			return false, err
		}
	}
	for start := time.Now(); ; time.Sleep(50 * time.Millisecond) {
		room, err := r.pool.Room()
		if err := errors.Join(err, ctx.Err()); err != nil {
			return false, err
		}
		s := newSpace(&room)
		if b.cost <= s.free() && b.wide-b.wide/4 <= s.wide() {
			return true, nil
		} else if time.Since(start) > roomPatience {
			return false, nil
		}
	}
}

// removeFolders removes the sources' directories that are empty now. The sources themselves stay.
func (r *run) removeFolders(folders []*folder) {
	for _, f := range slices.Backward(folders) {
		for _, b := range f.branches {
			if f.err != nil || b.parent == nil || !b.source.known {
				continue
			} else if stat, err := b.self().stat(); err != nil || stat.Dev != b.source.device {
				continue // the last look reports it
			}
			err := b.self().with(unix.Rmdir)
			if errors.Is(err, unix.ENOTEMPTY) || errors.Is(err, unix.EEXIST) || isMissing(err) {
				continue
			} else if err != nil {
				r.result.stay(b.path(), err)
			}
		}
	}
}

// tidy gives the folders their times and removes the staging folder, however the run has ended.
func (r *run) tidy(failure error) error {
	err := r.staging.close()
	if failure != nil {
		return failure // the next run tidies up, if this one could not
	} else if err != nil {
		return err
	}
	room, err := r.pool.Seal()
	r.result.Free, r.result.Stranded = room.Free, room.Stranded
	return err
}
