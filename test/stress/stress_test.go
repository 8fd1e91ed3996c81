package stress

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first pool")
	pools     = flag.Uint64("pools", 8, "how many pools, each of which crashes three times")
)

// A seed picks the pool and what each goroutine does, but not the order in which they run.
func TestEverythingAtOnce(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+*pools; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			m := newMachine(t, seed)
			m.mount()
			var users []*user
			for i := range 4 {
				users = append(users, newUser(m, i))
			}
			for round := 0; round < 3 && !t.Failed(); round++ {
				m.workUntilCrash(users, 100+m.rng.Int64N(500))
				m.mount()
				m.must(m.check())
				for _, u := range users {
					m.must(u.recover())
				}
			}
			m.mustComeToRest(users)
		})
	}
}

// workUntilCrash runs the users beside the daemon and the chores, and crashes once they have made so many changes.
func (m *machine) workUntilCrash(users []*user, changes int64) {
	ctx, stop := context.WithCancel(m.Context())
	var group sync.WaitGroup
	repeat := func(name string, step func() error) {
		group.Go(func() {
			for ctx.Err() == nil {
				if err := step(); m.unexpected(err) {
					m.Errorf("%s: %v", name, err)
					stop()
				}
			}
		})
	}
	var done atomic.Int64
	for _, u := range users {
		repeat(u.name, func() error {
			if done.Add(1) == changes {
				m.crash()
				stop()
			}
			return u.step()
		})
	}
	for name, chore := range m.chores(ctx) {
		repeat(name, func() error {
			time.Sleep(rand.N(10 * time.Millisecond))
			return chore()
		})
	}
	group.Go(func() { m.daemon.Run(ctx) })
	group.Wait()
	m.unmount()
}
