package ingest

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// moveBatch takes files through the steps. An error ends the run; a file that cannot move only stays.
func (r *run) moveBatch(ctx context.Context, files []*file) error {
	moves := r.writeAll(ctx, files)
	step := func(do func(*move) error) {
		for _, m := range moves {
			if m.err == nil {
				m.err = do(m)
			}
		}
	}
	if err := r.seal(ctx); err != nil {
		return err
	}
	r.verifyAll(ctx, moves)
	if err := ctx.Err(); err != nil {
		return err
	}
	step(func(m *move) error { return m.publish(ctx) })
	for _, m := range moves {
		if m.staged.dir == nil {
			continue
		}
		if err := m.staged.with(unix.Unlink); err != nil && !isMissing(err) {
			return poolError(m.staged, err)
		}
	}
	if err := r.seal(ctx); err != nil {
		return err
	}
	step(func(m *move) error { return m.deleteSource(r.device) })
	for _, m := range moves {
		r.result.record(m)
	}
	r.meter.finish(files)
	return nil
}

// writeAll copies from all filesystems at once, and from each one file at a time. It returns the
// moves in the order in which the pool stored them, which is the quickest to read back.
func (r *run) writeAll(ctx context.Context, files []*file) (moves []*move) {
	lanes := map[uint64][]*file{}
	for _, f := range files {
		lanes[f.source.filesystem] = append(lanes[f.source.filesystem], f)
	}
	var mu sync.Mutex
	var writers sync.WaitGroup
	for _, lane := range lanes {
		writers.Go(func() {
			for _, f := range lane {
				m := &move{file: f, err: ctx.Err()}
				if m.err == nil {
					m.err = m.write(ctx, r.staging, r.meter.add)
				}
				mu.Lock()
				moves = append(moves, m)
				mu.Unlock()
			}
		})
	}
	writers.Wait()
	return moves
}

// verifyAll reads several runs of files back at once. A run is about a shard, so neighbouring ones lie on different disks.
func (r *run) verifyAll(ctx context.Context, moves []*move) {
	const runBytes, readers = 3 << 20, 4
	var running errgroup.Group
	running.SetLimit(readers)
	for len(moves) > 0 {
		n := 0
		for data := int64(0); n < len(moves) && data < runBytes; n++ {
			data += moves[n].data
		}
		part := moves[:n]
		moves = moves[n:]
		running.Go(func() error {
			for _, m := range part {
				if m.err == nil {
					m.err = m.verify(ctx, r.meter.add)
				}
			}
			return nil
		})
	}
	_ = running.Wait() // each move has its own error
}

// seal returns once all that the pool holds is durable at its full tolerance.
func (r *run) seal(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	room, err := r.pool.Seal()
	if err != nil {
		return err
	}
	// The daemon that answered vouches only for its own mount, and a dead one refuses this.
	if err := unix.Fstatfs(r.top.fd, new(unix.Statfs_t)); err != nil {
		return poolError(r.top.self(), err)
	}
	return room.check()
}

// errUnsafe reports a pool that must not hold anyone's only copy just now.
var errUnsafe = errors.New("files move in only while the pool is at its full tolerance; crfs status says what to do")

func (r *Room) check() error {
	if r.Unsafe != "" {
		return fmt.Errorf("the pool is %s\n%w", r.Unsafe, errUnsafe)
	}
	return nil
}
