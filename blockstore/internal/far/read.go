package far

import (
	"context"
	"errors"
	"slices"
	"time"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/task"
	"crfs/internal/remote"
)

// A wanted range is one of a Read that is still to be filled.
type wanted struct {
	got    *member.Got
	offset int64
	pages  [][]byte
	left   int
}

// Read implements member.Disk. It never writes to the pages after it has returned.
func (d *Disk) Read(r *member.Read) ([]member.Got, error) {
	// Whoever times the read is to see the disk's delay, and not the link's: reading around that would only load it more.
	r.Started.Store(new(time.Now()))
	var took time.Duration
	defer func() { r.Started.Store(new(startOf(took))) }()
	defer repeat(task.Patience/4, func() time.Duration {
		r.Started.Store(new(time.Now().Add(-d.link.Silence())))
		return task.Patience / 4
	})()
	ctx, cancel := untilClosed(d.life, r.Unwanted)
	defer cancel()
	all := make([]member.Got, len(r.Ranges))
	var open []*wanted
	for i, one := range r.Ranges {
		open = append(open, &wanted{&all[i], one.Offset, slices.Clone(one.Pages), buffers.Len(one.Pages)})
	}
	for {
		if err := d.readSome(ctx, r, open, &took); errors.Is(err, context.Canceled) {
			return nil, member.ErrUnwanted
		} else if err != nil {
			return nil, err
		}
		open = slices.DeleteFunc(open, func(w *wanted) bool { return w.left == 0 })
		if len(open) == 0 {
			return all, nil
		}
	}
}

func untilClosed(parent context.Context, done <-chan struct{}) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(parent)
	if done != nil {
		go func() {
			defer cancel()
			select {
			case <-done:
			case <-ctx.Done():
			}
		}()
	}
	return ctx, cancel
}

// readSome gets as much of the ranges as fits one call, and adds how long the disk took.
func (d *Disk) readSome(ctx context.Context, r *member.Read, open []*wanted, took *time.Duration) error {
	args, bodies := readRequest{Name: remote.Name(r.Name), Often: r.Often, Bulk: r.Bulk}, remote.Bodies{}
	for i := 0; i < min(len(open), maxRanges) && bodies.Limit < maxPiece; i++ {
		length := min(open[i].left, maxPiece-bodies.Limit)
		args.Spans, bodies.Limit = append(args.Spans, span{open[i].offset, length}), bodies.Limit+length
	}
	reply, err := readOp.Call(ctx, d, args, &bodies)
	if err != nil {
		return err
	}
	defer bodies.Got.Recycle()
	if !fits(reply.Got, args.Spans, bodies.Got.Len()) {
		return d.reject("it reads other ranges than it was asked for")
	}
	d.link.Traffic().Read.Add(int64(bodies.Got.Len()))
	data := slices.Clone([][]byte(bodies.Got))
	*took += reply.Took
	for i, g := range reply.Got {
		w := open[i]
		w.fill(take(&data, g.Bytes))
		if w.got.Err = d.blame(g.Err.Unpack()); d.lacking(w.got.Err) {
			return d.link.Fault()
		}
		if g.Err != nil || g.Bytes < args.Spans[i].Length {
			w.left = 0
		}
	}
	return nil
}

func fits(results []got, spans []span, bytes int) bool {
	if len(results) != len(spans) {
		return false
	}
	for i, g := range results {
		if g.Bytes < 0 || g.Bytes > spans[i].Length {
			return false
		}
		bytes -= g.Bytes
	}
	return bytes == 0
}

func (w *wanted) fill(data [][]byte) {
	for _, block := range data {
		w.got.Bytes, w.offset, w.left = w.got.Bytes+len(block), w.offset+int64(len(block)), w.left-len(block)
		for _, page := range take(&w.pages, len(block)) {
			block = block[copy(page, block):]
		}
	}
}
