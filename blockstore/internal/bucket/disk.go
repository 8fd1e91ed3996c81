// Package bucket does a member's operations on an S3 bucket, which cannot append, rename, lock or reserve.
//
// No key is ever written with two contents. A file is the objects of its highest version, and each writer makes versions
// under a name of its own. So neither a rival nor a request that lands late can overwrite anything. Deleting waits
// until a rival would have been seen. docs/dev/format.md has the keys, and docs/design.md the reasons.
package bucket

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"crfs/blockstore/internal/member"
	"crfs/internal/location"
	"crfs/internal/s3"
)

// ForkVariable names a fork that is to be read in place of the pool, or with dropForks has all forks given up.
const (
	ForkVariable = "CRFS_S3_FORK"
	dropForks    = "drop"
)

const (
	defaultGrace = 20 * time.Second
	maxUploads   = 4  // of shards, each with a copy in memory
	maxFolders   = 64 // of shards, whose listings are kept
	fanOut       = 8  // requests that one call makes at once
)

// A Host opens s3:// locations.
type Host struct {
	Client  *s3.Client
	Timeout time.Duration
	Log     *slog.Logger
	Admit   func(path string) (bare bool, err error) // see blockstore.Options; may be nil

	// The rest is for tests.
	Identity Identity
	Grace    time.Duration // how long a listing may lag
}

func (h Host) admit(path string) (err error) {
	if h.Admit != nil {
		_, err = h.Admit(path)
	}
	return err
}

// Open implements member.Host. It makes no request.
func (h Host) Open(link *member.Link) (member.Disk, error) {
	l, err := location.Parse(link.Path)
	if err := cmp.Or(err, h.admit(link.Path)); err != nil {
		return nil, err
	}
	objects, err := h.Client.Open(l, h.Timeout)
	if err != nil {
		return nil, err
	}
	if h.Identity == (Identity{}) {
		h.Identity = thisHost()
	}
	h.Grace = cmp.Or(h.Grace, defaultGrace)
	d := &Disk{
		host: h, link: link, objects: objects, self: claim{Identity: h.Identity, Lock: digest(objects.Address())}, fork: os.Getenv(ForkVariable),
		uploading: make(chan struct{}, maxUploads), nudge: make(chan struct{}, 1), reaping: make(chan struct{}, 1),
		folders: map[string]*folder{}, open: map[string]*unfinished{}, condemned: map[string]time.Time{}, spoilt: map[string]bool{},
	}
	if d.shardFolders, err = lru.New[string, *folder](maxFolders); err != nil {
		return nil, err
	}
	d.life, d.end = context.WithCancel(context.Background())
	link.NoteRoom(member.Room{Info: s3.Info(l)})
	return d, nil
}

// A Disk is a member.Disk, which explains its methods, and a member.Claimant. It is safe for concurrent use, but for Append.
//
// Locks are taken in the order claiming, reaping, surveying, a folder's listing, mu.
type Disk struct {
	host    Host
	link    *member.Link
	objects *s3.Bucket
	self    claim
	fork    string
	life    context.Context // ends with Close
	end     context.CancelFunc

	uploading chan struct{} // has a value for each shard on its way
	nudge     chan struct{} // wakes the reaper
	full      respite
	segment   object // the last piece of the open one

	claiming  sync.Mutex    // guards refusal
	refusal   error         // why the last claim was held up, which stands until it is forced
	reaping   chan struct{} // has a value while objects are being deleted
	surveying sync.Mutex

	mu           sync.Mutex // guards the rest and the folders' files, and is never held during a request
	lock         io.Closer
	records      records // nil until the bucket is surveyed
	lineage      lineage
	me           writer // zero until it has begun
	resigned     bool
	serial       uint64
	acknowledged object          // the last in the journal, of its own
	firstJournal map[string]bool // the keys from which the store has taken its head, until this is the writer
	spoilt       map[string]bool // keys that the server has failed to give, while it gave others
	folders      map[string]*folder
	shardFolders *lru.Cache[string, *folder]
	open         map[string]*unfinished
	condemned    map[string]time.Time // keys that no longer count, and since when
}

// Close makes no request; see Resign.
func (d *Disk) Close() {
	d.end()
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.lock != nil {
		_ = d.lock.Close() // it holds no data
		d.lock = nil
	}
}

// Measure makes no request. A bucket that has gone is noticed when it is next used.
func (d *Disk) Measure() error {
	if d.host.admit(d.link.Path) != nil {
		d.link.Close(fs.ErrClosed)
	}
	if !d.link.Open() {
		return d.link.Fault()
	}
	return nil
}

// Lock keeps out the other processes of this host. Other hosts may read, and meet the claim if they would write.
func (d *Disk) Lock() error {
	return d.do(func() error {
		if err := d.takeLock(); err != nil {
			return err
		}
		return d.survey(true) // the last holder may have written since the first look
	})
}

func (d *Disk) takeLock() (err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.life.Err() != nil {
		return fs.ErrClosed
	}
	if d.lock == nil {
		d.lock, err = d.self.lock(d.self.Lock)
	}
	return err
}

// Mkdir has nothing to do, as a folder is only a part of its files' names.
func (d *Disk) Mkdir(string) error { return d.link.Do(func() error { return nil }) }

// Reserve holds nothing, as a bucket's room is not known.
func (d *Disk) Reserve(member.Target) (more bool, err error) { return false, nil }

// do runs a call. Each request bounds itself.
func (d *Disk) do(fn func() error) error {
	_, err := member.Unbounded(d.link, func() (struct{}, error) { return struct{}{}, fn() })
	return err
}

// judged closes the link on a failure that leaves open what the bucket holds, so that no file is blamed for it.
func (d *Disk) judged(err error) error {
	if err == nil || errors.Is(err, fs.ErrNotExist) || member.OutOfSpace(err) {
		return err
	}
	d.link.Close(err)
	return d.link.Fault()
}

func (d *Disk) locked(fn func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	fn()
}
