package blockstore

import (
	"errors"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"crfs/internal/disk"
	"crfs/internal/disk/simdisk"
	"crfs/internal/location"
	"crfs/internal/remote"
	"crfs/internal/remote/simlink"
)

const (
	roundTrip  = 10 * time.Millisecond
	farTimeout = 30 * time.Second
)

// A farRig has each member on a host of its own. Its clock is simulated, and only the links take time.
type farRig struct {
	*rig
	links sync.Map // the newest, by origin
}

func onFarRig(t *testing.T, test func(*farRig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &farRig{rig: &rig{TB: t, host: simdisk.New(1)}}
		r.options.Remote = remote.NewHosts(r.dial, farTimeout)
		for i := range rs21.N {
			r.host.Add(fmt.Sprint("/d", i), 256<<20)
			r.options.Paths = append(r.options.Paths, fmt.Sprintf("ssh://h%d/d%[1]d", i))
		}
		_, err := Create(r.options, rs21)
		must(t, err)
		r.open()
		must(t, r.StartWriting(false))
		test(r)
		must(t, r.Close())
		time.Sleep(time.Hour) // for the sessions to end
	})
}

func (r *farRig) dial(origin location.Origin) (remote.Pipe, error) {
	link, server := simlink.New(), remote.NewServer("test")
	link.Shape(roundTrip/2, 0)
	r.links.Store(origin, link)
	Serve(server, func(path string, _ bool) (disk.Dir, error) { return r.host.Open(path) })
	go func() { _ = errors.Join(server.Serve(link.Server, link.Server), link.Server.Close()) }() // the pool's calls show it
	return link.Client, nil
}

func TestRoundTripsOfAnFsyncOnOtherHosts(t *testing.T) {
	onFarRig(t, func(r *farRig) {
		id := 0
		fsync := func(objects int) int {
			for range objects {
				must(r, r.tryPut(id))
				id++
			}
			start := time.Now()
			must(r, r.Sync())
			return int(time.Since(start) / roundTrip)
		}
		trips := map[int]int{}
		for range 30 {
			trips[fsync(1)]++
		}
		fsync(100) // widens the links' windows, which a shard might otherwise wait for
		// The others begin a segment, or seal a stripe: its shards are put, and synced, before a commit may name them.
		if sealing := fsync(40); trips[1] < 28 || sealing > 3 {
			r.Errorf("small fsyncs by their round trips: %v; one that seals took %d", trips, sealing)
		}
	})
}

func TestABootAfterACrashOutwaitsItsOwnLocksOnOtherHosts(t *testing.T) {
	onFarRig(t, func(r *farRig) {
		r.put(0, 3)
		crashed := r.Store
		defer crashed.Close() //nolint:errcheck // it has no member left
		r.links.Range(func(_, link any) bool {
			link.(*simlink.Link).Cut(true)
			return true
		})
		time.Sleep(farTimeout / 2)
		r.options.Remote = remote.NewHosts(r.dial, farTimeout)
		_, err := Open(r.options)
		wantErr(r, err, disk.ErrLocked)
		r.options.Wait = farTimeout
		r.open()
		must(r, r.StartWriting(false))
	})
}
