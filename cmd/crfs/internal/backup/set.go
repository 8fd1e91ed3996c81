package backup

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/report"
	"crfs/fs"
	"crfs/internal/alert"
	"crfs/internal/disk"
)

// Options connect a Set to its open pool.
type Options struct {
	Store    *blockstore.Store
	Files    *fs.FS
	IndexDir string // the pool's
	Config   func() *config.Config
	Host     disk.Host
	Buffer   int               // bytes that may wait in memory for each open backup
	Tell     func(alert.Event) // may ask for the Status
	Log      *slog.Logger
}

// A Set is the backups of a pool. It is safe for concurrent use.
// Locks are taken in the order of a backup's turn, saving, mu. No disk is waited for under the last two.
type Set struct {
	Options
	unread error // why the pool's list cannot be read; nothing then replaces it

	saving sync.Mutex
	mu     sync.Mutex // guards all, and what their comments say
	all    []*backup
}

type backup struct {
	turn chan struct{} // has an element while someone has the backup open
	life context.Context
	end  context.CancelFunc // as it is removed

	// Guarded by the set's mu.
	record
	doing report.BackupState // empty for nothing
	done  int64              // bytes of that
	began time.Time
	plan  plan
}

func newBackup(r record) *backup {
	b := &backup{record: r, turn: make(chan struct{}, 1)}
	b.life, b.end = context.WithCancel(context.Background())
	return b
}

// Load touches no backup.
func Load(opts Options) *Set {
	records, err := load(opts.Store)
	s := &Set{Options: opts, unread: err}
	for _, r := range records {
		s.all = append(s.all, newBackup(r))
	}
	return s
}

func (s *Set) list() []*backup {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.all)
}

func (s *Set) recordOf(b *backup) record {
	s.mu.Lock()
	defer s.mu.Unlock()
	return b.record
}

func (s *Set) find(name string) (*backup, error) {
	var names []string
	for _, b := range s.list() {
		known := s.recordOf(b).Name
		if config.BackupKey(known) == config.BackupKey(name) {
			return b, nil
		}
		names = append(names, known)
	}
	if len(names) == 0 {
		return nil, s.none()
	}
	return nil, fmt.Errorf("the pool has no backup %.60q; it has %s", name, strings.Join(names, ", "))
}

func (s *Set) none() error {
	if s.unread != nil {
		return s.unread
	}
	return errors.New("the pool has no backup; crfs backup add makes one")
}

// change saves what edit makes of a record with the pool's next commit. If the pool takes no writes, it holds until that is closed.
func (s *Set) change(b *backup, edit func(*record)) error {
	s.saving.Lock()
	defer s.saving.Unlock()
	s.mu.Lock()
	edit(&b.record)
	s.mu.Unlock()
	return s.saveAll(s.list())
}

func (s *Set) saveAll(all []*backup) error {
	var records []record
	for _, b := range all {
		records = append(records, s.recordOf(b))
	}
	return save(s.Store, records)
}

// relist changes which backups there are, durably.
func (s *Set) relist(edit func([]*backup) ([]*backup, error)) error {
	s.saving.Lock()
	next, err := edit(s.list())
	if err == nil {
		err = s.saveAll(next)
	}
	if err == nil {
		s.mu.Lock()
		s.all = next
		s.mu.Unlock()
	}
	s.saving.Unlock()
	if err != nil {
		return err
	}
	return s.Store.Commit()
}

// Check says why d cannot be added. Its pool need not exist yet.
func (s *Set) Check(d Definition) error {
	all := s.list()
	if err := errors.Join(s.unread, d.check()); err != nil {
		return err
	}
	if len(all) >= Max {
		return fmt.Errorf("a pool has at most %d backups; remove one first", Max)
	}
	for _, b := range all {
		if r := s.recordOf(b); config.BackupKey(r.Name) == config.BackupKey(d.Name) || r.Pool == d.Pool {
			return fmt.Errorf("the pool has the backup %s already", r.Name)
		}
	}
	for _, path := range d.Folders.Strings() {
		if err := s.checkFolder(path); err != nil {
			return fmt.Errorf("cannot back up %q: %w", path, err)
		}
	}
	return nil
}

func (s *Set) checkFolder(path string) error {
	snapshots, err := s.Files.Snapshots().Folder()
	if err != nil {
		return err
	}
	if own := strings.TrimSuffix(snapshots, "/snapshots"); path == own || strings.HasPrefix(path, own+"/") {
		return errors.New("it is no live folder of the pool")
	}
	attr := fs.Attr{Inode: fs.Root}
	for name := range strings.SplitSeq(strings.Trim(path, "/"), "/") {
		if attr, err = s.Files.Lookup(attr.Inode, name); err != nil {
			return fmt.Errorf("%w; name a folder from the top of the pool", err)
		}
	}
	if !attr.IsDir() {
		return errors.New("it is not a folder")
	}
	return nil
}

// Add takes up the backup that Make has made.
func (s *Set) Add(d Definition) error {
	if _, err := d.id(); err != nil {
		return err
	}
	if s.encrypted() && d.Secret == nil {
		return errors.New("a backup of an encrypted pool must be encrypted")
	}
	if err := errors.Join(s.Check(d), s.Store.AllowBackups()); err != nil {
		return err
	}
	return s.relist(func(all []*backup) ([]*backup, error) {
		return append(all, newBackup(record{Definition: d, Added: now()})), s.Check(d)
	})
}

func (s *Set) encrypted() bool { return len(s.Store.Keys().Keys) > 0 }

// Remove ends any run of a backup, and forgets it. It deletes only the host's copy of its index.
func (s *Set) Remove(ctx context.Context, name string) error {
	b, err := s.find(name)
	if err != nil {
		return err
	}
	err = s.relist(func(all []*backup) ([]*backup, error) {
		return slices.DeleteFunc(all, func(other *backup) bool { return other == b }), nil
	})
	if err != nil {
		return err
	}
	b.end()
	select {
	case b.turn <- struct{}{}:
		defer func() { <-b.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	d := s.recordOf(b).Definition
	if _, bad := d.id(); bad == nil && d.Index == "" && s.IndexDir != "" {
		err = os.RemoveAll(d.indexDir(s.IndexDir))
	}
	return errors.Join(err, s.Files.ForgetBackup(d.Name))
}

var errRemoved = errors.New("the backup was removed")

// withTurn runs work once nobody else has the backup open. Its context also ends if the backup is removed.
func (s *Set) withTurn(ctx context.Context, b *backup, doing report.BackupState, work func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(b.life, func() { cancel(errRemoved) })()
	select {
	case b.turn <- struct{}{}:
		defer func() { <-b.turn }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if b.life.Err() != nil {
		return errRemoved
	}
	s.show(b, doing)
	defer s.show(b, "")
	err := work(ctx)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

func (s *Set) show(b *backup, doing report.BackupState) {
	s.mu.Lock()
	defer s.mu.Unlock()
	b.doing, b.done, b.began = doing, 0, time.Now()
}

func (s *Set) advance(b *backup, done int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	b.done = done
}

// tell keeps the cause in an encrypted pool, as that may name a file.
func (s *Set) tell(kind alert.Kind, message string, cause error) {
	whole := message
	if cause != nil {
		whole += " The cause: " + oneLine(cause) + "."
	}
	s.Log.Info(whole, "event", kind)
	if !s.encrypted() {
		message = whole
	}
	s.Tell(alert.Event{Kind: kind, Message: message})
}

func oneLine(err error) string {
	text := strings.ReplaceAll(err.Error(), "\n", "; ")
	if len(text) > maxFailure {
		text = text[:maxFailure] + "..."
	}
	return strings.ToValidUTF8(text, "?")
}
