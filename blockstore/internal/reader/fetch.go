package reader

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/task"
	"crfs/coding"
	"crfs/internal/disk"
	"crfs/internal/location"
)

// A column is the same run of pages in every sub-chunk of a stripe: the unit that is decoded.
type column struct {
	page, pages int
	want        []coding.Sub
	out         [][]byte // the wanted pages, once it is done; the caller recycles them

	cells map[coding.Sub]*cell
	bad   coding.Set // shards that failed within it
	done  bool
}

// A cell is a column's part of one sub-chunk.
type cell struct {
	column   *column
	sub      coding.Sub
	filePage int
	buf      []byte
	ready    bool
}

// A Cost says what fetching took, in bytes.
type Cost struct {
	Read        int64 // from surviving members
	Traffic     int64 // that reached the newcomers
	Network     int64 // that passed between hosts
	Cooperative bool  // the code's own repair was used, not plain decoding
}

// A fetch gets columns of one stripe: straight from their shards where it can,
// and else by a plan over the others. Whenever a read fails or is slow, it plans again.
type fetch struct {
	reader  *Reader
	stripe  *format.Stripe
	code    *coding.Code
	conns   []*member.Conn
	columns []*column
	repair  bool // whole shards are wanted, so the code's repair plans apply
	method  coding.Method
	cost    Cost

	salvaging bool
	slow      coding.Set
	inFlight  []*shardRead
	results   chan *shardRead
	finished  chan struct{}
	leave     func() // gives back its memory for decoding; nil if it has none
	shortage  error  // of the host's, which kept a shard from being read
}

func (r *Reader) newFetch(st *format.Stripe, columns []*column) *fetch {
	f := &fetch{reader: r, stripe: st, columns: columns, conns: make([]*member.Conn, len(st.Members))}
	for shard, id := range st.Members {
		f.conns[shard] = r.members.Get(id)
	}
	return f
}

// run fills the columns. If some cannot be had it fills the rest and returns ErrUnreadable.
func (f *fetch) run() (err error) {
	if f.code, err = coding.New(f.stripe.Code); err != nil {
		return err
	}
	f.results, f.finished = make(chan *shardRead, len(f.conns)), make(chan struct{})
	defer close(f.finished)
	var ticker *time.Ticker
	for {
		var needed []*cell
		open := false
		usable, quick := f.usable()
		for _, c := range f.columns {
			if !c.done {
				needed = f.advance(c, usable&^c.bad, quick, needed)
				open = open || !c.done
			}
		}
		if !open {
			return f.finish()
		}
		f.admit(needed, quick)
		f.start(needed)
		if f.reader.members.Run.Serial() {
			continue
		}
		if ticker == nil {
			ticker = time.NewTicker(task.Patience / 4)
			defer ticker.Stop()
		}
		select {
		case r := <-f.results:
			f.collect(r)
		case <-ticker.C:
			f.checkInFlight()
		}
	}
}

// usable returns the shards that can be read, and of those the ones that should answer soon.
func (f *fetch) usable() (usable, quick coding.Set) {
	for shard, conn := range f.conns {
		if !conn.Live() {
			continue
		}
		usable = usable.With(shard)
		// To read around a disk that is spinning up would wake the others, which a laid stripe is there to spare.
		if !f.slow.Has(shard) && !conn.Slow() || f.stripe.Laid && !f.repair {
			quick = quick.With(shard)
		}
	}
	return usable, quick
}

// advance finishes a column if it has all that its best plan needs, or else adds the cells to read.
func (f *fetch) advance(c *column, usable, quick coding.Set, needed []*cell) []*cell {
	sound := usable &^ f.stripe.Damaged
	for _, from := range []coding.Set{sound & quick, sound, usable} {
		plan, err := f.plan(c, from)
		if err != nil {
			continue
		}
		complete := true
		for _, sub := range c.want {
			if from.Has(sub.Shard) {
				complete = f.need(c, sub, &needed) && complete
			}
		}
		if plan != nil {
			for _, sub := range plan.Inputs() {
				complete = f.need(c, sub, &needed) && complete
			}
		}
		if complete {
			f.complete(c, plan, from)
		}
		return needed
	}
	c.done = true
	return needed
}

// plan returns how to get the wanted sub-chunks that lie outside from, or nil if none does.
func (f *fetch) plan(c *column, from coding.Set) (*coding.Plan, error) {
	var missing []coding.Sub
	var lost coding.Set
	for _, sub := range c.want {
		if !from.Has(sub.Shard) {
			missing, lost = append(missing, sub), lost.With(sub.Shard)
		}
	}
	switch {
	case lost == 0:
		return nil, nil
	case f.repair:
		return f.code.Repair(lost, from, f.method)
	}
	return f.code.Read(missing, from)
}

// need reports whether a cell is ready, and has it read if nobody is doing so.
func (f *fetch) need(c *column, sub coding.Sub, needed *[]*cell) bool {
	if have := c.cells[sub]; have != nil {
		return have.ready
	}
	if c.cells == nil {
		c.cells = map[coding.Sub]*cell{}
	}
	c.cells[sub] = &cell{column: c, sub: sub, filePage: f.stripe.Shape().FilePage(sub.Index, c.page)}
	*needed = append(*needed, c.cells[sub])
	return false
}

// complete fills c.out. A plan's outputs come in the order that they were wanted in.
func (f *fetch) complete(c *column, plan *coding.Plan, from coding.Set) {
	var decoded [][]byte
	size := int64(c.pages * disk.PageSize)
	if plan != nil {
		var in [][]byte
		for _, sub := range plan.Inputs() {
			in = append(in, c.cells[sub].buf)
		}
		for range plan.Outputs() {
			decoded = append(decoded, buffers.GetBlock(c.pages))
		}
		plan.Run(in, decoded)
		f.cost.Traffic += int64(plan.Traffic()) * size
		f.cost.Cooperative = f.cost.Cooperative || plan.Cooperative()
	}
	for _, sub := range c.want {
		if from.Has(sub.Shard) {
			c.out, c.cells[sub].buf = append(c.out, c.cells[sub].buf), nil
			f.cost.Traffic += size
		} else {
			c.out, decoded = append(c.out, decoded[0]), decoded[1:]
		}
	}
	// A cell that is not ready may still be written to by its read, and is left to the garbage collector.
	for _, have := range c.cells {
		if have.ready {
			buffers.PutBlock(have.buf)
		}
	}
	c.done = true
}

// admit waits for the memory of cells that are needed only for decoding. It does so once, as to wait while holding
// some could deadlock; a later plan only replaces shards of the first. Repairs are bounded by their number.
func (f *fetch) admit(cells []*cell, quick coding.Set) {
	if f.leave != nil || f.repair || f.salvaging || f.reader.members.Run.Serial() {
		return
	}
	enter, bytes := f.reader.decoding.Enter, int64(0)
	for _, c := range cells {
		if !slices.Contains(c.column.want, c.sub) {
			bytes += int64(c.column.pages * disk.PageSize)
		}
		if !quick.Has(c.sub.Shard) || f.stripe.Laid && f.conns[c.sub.Shard].Slow() {
			enter = f.reader.decoding.EnterStalled
		}
	}
	if bytes > 0 {
		f.leave = enter(bytes)
	}
}

// start reads cells, each shard's in file order.
func (f *fetch) start(cells []*cell) {
	for _, c := range cells {
		c.buf = buffers.GetBlock(c.column.pages)
	}
	slices.SortFunc(cells, func(a, b *cell) int {
		return cmp.Or(cmp.Compare(a.sub.Shard, b.sub.Shard), cmp.Compare(a.filePage, b.filePage))
	})
	for len(cells) > 0 {
		shard, n := cells[0].sub.Shard, 1
		for n < len(cells) && cells[n].sub.Shard == shard {
			n++
		}
		r := newShardRead(f.conns[shard], f.stripe, cells[:n], f.salvaging)
		cells, f.inFlight = cells[n:], append(f.inFlight, r)
		if f.reader.members.Run.Serial() {
			f.reader.readShard(f.stripe, r)
			f.collect(r)
			continue
		}
		r.Bulk, r.Unwanted = f.repair, f.finished
		go func() {
			f.reader.readShard(f.stripe, r)
			select {
			case f.results <- r:
			case <-f.finished:
			}
		}()
	}
}

func (f *fetch) collect(r *shardRead) {
	f.inFlight = slices.DeleteFunc(f.inFlight, func(other *shardRead) bool { return other == r })
	f.slow = f.slow.Without(r.shard)
	f.cost.Read += r.bytes
	if location.IsFar(r.conn.Path) {
		f.cost.Network += r.bytes
	}
	f.shortage = cmp.Or(f.shortage, r.shortage)
	if !r.opened {
		f.conns[r.shard] = nil // no page of it is to be had
		return
	}
	for i, c := range r.cells {
		c.ready = r.sound[i]
		if !c.ready {
			c.column.bad = c.column.bad.With(r.shard)
		}
	}
}

// checkInFlight plans around reads that are slow.
func (f *fetch) checkInFlight() {
	for _, r := range f.inFlight {
		if started := r.Started.Load(); started != nil && time.Since(*started) > task.Patience {
			f.slow = f.slow.With(r.shard)
		}
	}
}

func (f *fetch) finish() (err error) {
	if f.leave != nil {
		defer f.leave()
	}
	for _, c := range f.columns {
		if c.out == nil && !f.salvage(c) {
			err = fmt.Errorf("stripe %x: %w", f.stripe.ID, errs.ErrUnreadable)
		}
	}
	if err != nil && f.shortage != nil {
		return fmt.Errorf("stripe %x: %w", f.stripe.ID, f.shortage) // it is not known to be lost
	}
	return err
}

// salvage tries a column page by page, as damage on many shards seldom hits the same page.
func (f *fetch) salvage(c *column) bool {
	if c.pages == 1 || c.bad == 0 {
		return false
	}
	pages := make([]*column, c.pages)
	for i := range pages {
		pages[i] = &column{page: c.page + i, pages: 1, want: c.want}
	}
	// The damage has been counted once.
	st := f.stripe.Clone()
	st.Damaged |= c.bad
	again := f.reader.newFetch(st, pages)
	again.conns, again.salvaging = f.conns, true
	err := again.run()
	f.cost.Read, f.cost.Network = f.cost.Read+again.cost.Read, f.cost.Network+again.cost.Network
	f.shortage = cmp.Or(f.shortage, again.shortage)
	if err != nil {
		return false
	}
	for i := range c.want {
		c.out = append(c.out, buffers.GetBlock(c.pages))
		for p, page := range pages {
			copy(c.out[i][p*disk.PageSize:], page.out[i])
		}
	}
	return true
}
