// Package serve is the far end of ssh:// disks. It decides which of this host's directories a session
// may reach, and answers for them what only this host can know.
package serve

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/afar"
	"crfs/cmd/crfs/internal/drive"
	"crfs/cmd/crfs/internal/fstab"
	"crfs/cmd/crfs/internal/place"
	"crfs/cmd/crfs/internal/plug"
	"crfs/cmd/crfs/internal/vet"
	"crfs/internal/disk"
	"crfs/internal/remote"
	"crfs/internal/smart"
	"crfs/internal/stamp"
)

// New returns a server for what lies in the absolute dirs, or with none for all that this user can reach.
func New(release string, dirs []string) *remote.Server {
	h := &host{server: remote.NewServer(release), bounds: dirs, looking: map[string]int{}}
	blockstore.Serve(h.server, h.openMember)
	smart.Serve(h.server, func(path string) (string, error) {
		return patiently(h, path, func() (string, error) { return h.deviceOf(path) })
	})
	stamp.Op.Handle(h.server, func(_ context.Context, _ *remote.Call, path remote.Name) (stamp.Stamp, error) {
		return patiently(h, string(path), func() (stamp.Stamp, error) { return h.stampOf(string(path)) })
	})
	afar.Op.Handle(h.server, func(_ context.Context, _ *remote.Call, req afar.Request) (afar.Reply, error) {
		return patiently(h, string(req.Path), func() (afar.Reply, error) { return h.examine(string(req.Path), req.Force) })
	})
	return h.server
}

type host struct {
	server *remote.Server
	bounds bounds

	mu      sync.Mutex
	looking map[string]int // by path, the looks that have not returned
}

// Each look that hangs keeps a thread.
const (
	mostLooks = 8 // at one path
	mostPaths = 512
	leastWait = 20 * time.Second // for a disk to spin up
)

var errHangs = errors.New("it does not answer")

// patiently answers even if the disk under path does not.
func patiently[T any](h *host, path string, look func() (T, error)) (none T, err error) {
	if !h.count(path, 1) {
		return none, errHangs
	}
	var result T
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = look()
		h.count(path, -1)
		done <- err
	}()
	select {
	case err := <-done:
		return result, err
	case <-time.After(max(h.server.Timeout(), leastWait)):
		return none, errHangs
	}
}

// count reports whether the change keeps within the limits, and makes it only then.
func (h *host) count(path string, change int) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	n := h.looking[path] + change
	if change > 0 && (n > mostLooks || len(h.looking) == mostPaths) {
		return false
	}
	h.looking[path] = n
	if n == 0 {
		delete(h.looking, path)
	}
	return true
}

// open keeps out of a dead mount, which could not be unmounted while something is open there.
func (h *host) open(path string) (disk.Dir, error) {
	top, name, err := h.bounds.split(path)
	if err == nil {
		err = plug.Dead(path)
	}
	if err != nil {
		return nil, err
	}
	return openIn(top, name)
}

func (h *host) openMember(path string, bare bool) (disk.Dir, error) {
	dir, err := h.open(path)
	if !bare {
		dir, err = fstab.Guard(path, dir, err)
	}
	if err != nil {
		return nil, err
	}
	return &described{Dir: dir}, nil
}

// A described directory also says what drive it rests on, which the mounting host cannot look up.
type described struct {
	disk.Dir
	once  sync.Once
	drive disk.Drive
}

func (d *described) Probe(witnesses ...string) (disk.Info, error) {
	info, err := d.Dir.Probe(witnesses...)
	if err == nil {
		d.once.Do(func() { d.drive = drive.Describe(info) })
		info.Drive = d.drive
	}
	return info, err
}

func (h *host) deviceOf(path string) (string, error) {
	dir, err := h.open(path)
	if err != nil {
		return "", err
	}
	info, err := dir.Probe()
	return info.Device, errors.Join(err, dir.Close())
}

func (h *host) stampOf(path string) (stamp.Stamp, error) {
	if err := h.bounds.check(path); err != nil {
		return stamp.Stamp{}, err
	}
	return stamp.Of(path), nil
}

func (h *host) examine(path string, force bool) (r afar.Reply, err error) {
	if err := h.bounds.check(path); err != nil {
		return r, err
	}
	_, unmounted := fstab.Vet([]string{path}, force)
	r.Unfit = remote.Pack(cmp.Or(unmounted, place.OutsideMembers(place.Use{Role: "disk", Path: path})))
	dir, err := h.openMember(path, true)
	if err != nil {
		r.Unopened = remote.Pack(err)
		return r, nil
	}
	defer dir.Close() //nolint:errcheck // only looked at
	info, err := dir.Probe()
	names, listing := dir.List(".")
	if err := cmp.Or(err, listing); err != nil {
		r.Unopened = remote.Pack(err)
		return r, nil
	}
	_, unwritable := place.Writable(path)
	r.Info, r.Unwritable, r.Warnings, r.Member = remote.PackInfo(info), remote.Pack(unwritable), vet.Warnings(path), holdsMember(names)
	return r, nil
}

// holdsMember also knows one that has lost both labels.
func holdsMember(names []string) bool {
	has := func(name string) bool { return slices.Contains(names, name) }
	return has(place.Label) || has(place.LabelCopy) || has(place.Journal) && has("shards")
}
