package slowdisk

import (
	"errors"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"crfs/internal/disk"
	"crfs/internal/disk/simdisk"
)

const (
	ms        = time.Millisecond
	pagePerMs = disk.PageSize * 1000
)

// work takes, on each disk at once: 3 seeks, 4 pages of transfer and 2 flushes.
func work(host disk.Host, path string) error {
	dir, err := host.Open(path)
	if err != nil {
		return err
	}
	w, err := dir.Create("f")
	if err != nil {
		return err
	}
	r, err := dir.Open("f")
	if err != nil {
		return err
	}
	page := [][]byte{disk.Buffer(disk.PageSize)}
	err = errors.Join(w.WriteAt(page, 0), w.WriteAt(page, disk.PageSize), w.Sync(), dir.SyncDir("."))
	for range 2 {
		_, readErr := r.ReadAt(page, 0)
		err = errors.Join(err, readErr)
	}
	return err
}

// The clock inside synctest is virtual, so these times are exact.
func TestCosts(t *testing.T) {
	for _, test := range []struct {
		config Config
		inner  time.Duration // what each transfer takes in the wrapped host
		want   time.Duration
	}{
		{Config{}, 0, 0},
		{Config{Seek: 10 * ms}, 0, 30 * ms},
		{Config{Rate: pagePerMs}, 0, 4 * ms},
		{Config{Flush: 7 * ms}, 0, 14 * ms},
		{Config{Seek: 10 * ms, Rate: pagePerMs, Flush: 7 * ms}, 0, 48 * ms},
		{Config{Rate: pagePerMs, BusRate: pagePerMs}, 0, 12 * ms},
		{Config{Rate: pagePerMs, BusRate: 10 * pagePerMs}, 0, 4 * ms},
		{Config{Rate: pagePerMs}, ms / 2, 4 * ms},
	} {
		synctest.Test(t, func(t *testing.T) {
			sim := simdisk.New(1)
			sim.SetHook(func(call simdisk.Call) error {
				if call.Op == simdisk.OpRead || call.Op == simdisk.OpWrite {
					time.Sleep(test.inner)
				}
				return nil
			})
			host, start := New(sim, test.config), time.Now()
			var wg sync.WaitGroup
			for i := range 3 {
				sim.Add(fmt.Sprint(i), 1<<20)
				wg.Go(func() {
					if err := work(host, fmt.Sprint(i)); err != nil {
						t.Error(err)
					}
				})
			}
			if wg.Wait(); time.Since(start) != test.want {
				t.Errorf("%+v took %v, want %v", test.config, time.Since(start), test.want)
			}
		})
	}
}

func TestCallsQueueAndLateWakeUpsDoNotAddUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, start := &dir{host: New(nil, Config{}), head: &head{}}, time.Now()
		d.book(start, 5*ms, 0)
		end := d.book(start, 5*ms, 0)
		time.Sleep(12 * ms)
		d.sleepUntil(end)
		if next := d.book(time.Now(), 5*ms, 0); next.Sub(start) != 15*ms {
			t.Errorf("three calls of 5 ms end after %v", next.Sub(start))
		}
	})
}
