package member

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/task"
	"crfs/internal/disk"
)

// A Shard is a shard file that is written and not yet durable.
type Shard struct {
	conn *Conn
	name Rename
	// Err is why the shard does not count, once it is set.
	Err error
}

// WriteShard writes a shard from signed pages, for SyncShards to make durable. The reserve is given
// up for it down to keep bytes. With replace, any file of its name stays whole until the new one is.
func (c *Conn) WriteShard(st *format.Stripe, shard int, pages [][]byte, keep int64, replace bool) *Shard {
	return c.ShardWritten(st, shard, replace, c.disk.Put(ShardPut(st.ShardHeader(c.Label, shard), pages, keep, replace)))
}

// ShardPut returns the Put that WriteShard makes.
func ShardPut(h format.ShardHeader, pages [][]byte, keep int64, replace bool) Put {
	return Put{Name: shardNames(h.ID, h.Shard, replace).From, Pages: append([][]byte{h.Frame()}, pages...), Keep: keep, Shard: true}
}

// ShardWritten is the rest of WriteShard, for a ShardPut that has ended with err.
func (c *Conn) ShardWritten(st *format.Stripe, shard int, replace bool, err error) *Shard {
	c.shardWritten(err)
	return &Shard{conn: c, name: shardNames(st.ID, shard, replace), Err: err}
}

func shardNames(id format.StripeID, shard int, replace bool) Rename {
	name := format.ShardName(id, shard)
	if replace {
		return Rename{name + format.TempSuffix, name}
	}
	return Rename{name, name}
}

// MayHold reports whether a record, durable or not, may name the member's file of a shard.
// Only then must it be replaced by renaming, which takes a second flush.
func (c *Conn) MayHold(st *format.Stripe, shard int) bool {
	return st.Names(shard, c.ID()) || !c.Lacks(format.ShardName(st.ID, shard))
}

// SyncShards makes shards and their names durable together. A flush costs a
// hard disk as much as a megabyte or two, so the more there are the better.
func SyncShards(run task.Runner, shards []*Shard) {
	var conns []*Conn
	byConn := map[*Conn][]*Shard{}
	for _, s := range shards {
		if s.Err == nil {
			if !slices.Contains(conns, s.conn) {
				conns = append(conns, s.conn)
			}
			byConn[s.conn] = append(byConn[s.conn], s)
		}
	}
	run.Parallel(len(conns), func(i int) { conns[i].syncShards(byConn[conns[i]]) })
}

func (c *Conn) syncShards(shards []*Shard) {
	var names []Rename
	for _, s := range shards {
		names = append(names, s.name)
	}
	files, folders := c.disk.Sync(names)
	var failure error
	for i, s := range shards {
		excused := errors.As(files[i], new(RenameError)) && !c.wontGo(s.name.To, files[i])
		if files[i] != nil && !excused && (failure == nil || blameless(failure)) {
			failure = files[i]
		}
		s.Err = cmp.Or(files[i], folders)
	}
	// Whatever the cause, the names in a folder whose fsync failed are in doubt. One that could not be opened is as it was.
	if folders != nil && !unopened(folders) {
		c.WriteFailed(folders)
		return
	}
	c.shardWritten(failure)
}

// unopened reports whether each of some folders failed only because the host had no descriptor for it.
func unopened(folders error) bool {
	var each interface{ Unwrap() []error }
	return errors.As(folders, &each) && !slices.ContainsFunc(each.Unwrap(), func(err error) bool { return !errors.Is(err, disk.ErrShortage) })
}

func blameless(err error) bool { return OutOfSpace(err) || disk.Shortage(err) }

// Lacks reports whether a file is known not to be there.
func (c *Conn) Lacks(name string) bool {
	_, err := c.ReadFile(name, disk.PageSize)
	return errors.Is(err, fs.ErrNotExist)
}

// shardWritten lets a member that is merely full go on taking commits, as only those can free its space. So too if the host is at fault.
func (c *Conn) shardWritten(err error) {
	if err != nil && !blameless(err) {
		c.WriteFailed(err)
	} else {
		c.Measure()
	}
}

// Read is the Disk's, and counts the time of a reader's calls towards the member's latency.
func (c *Conn) Read(r *Read) ([]Got, error) {
	got, err := c.disk.Read(r)
	if started := r.Started.Load(); r.Often && started != nil {
		c.Health.Observe(*started)
	}
	return got, err
}

// LoadShard reads a whole shard afresh, as a file that is held open may have been deleted or replaced. If it is
// sound, blocks holds its sub-chunks in order, each cut into runs of buffers.BlockPages, for the caller to recycle.
func (c *Conn) LoadShard(st *format.Stripe, shard int) (blocks [][]byte, read int64, err error) {
	return LoadShard(c.disk, st.ShardHeader(c.Label, shard), format.NewPageKey(c.Label.Pool, st, shard))
}

// LoadShard is the Conn's, for a host that has neither the label nor the record.
func LoadShard(d Disk, h format.ShardHeader, key format.PageKey) (blocks [][]byte, read int64, err error) {
	pages := h.Shape().Pages
	for range h.Code.Alpha() {
		for page := 0; page < pages; page += buffers.BlockPages {
			blocks = append(blocks, buffers.GetBlock(min(buffers.BlockPages, pages-page)))
		}
	}
	read, err = ReadShard(d, h, key, blocks)
	if errors.Is(err, format.ErrCorrupt) { // after any other the read may still be writing to them
		buffers.PutBlock(blocks...)
	}
	if err != nil {
		return nil, read, err
	}
	return blocks, read, nil
}

// ReadShard fills runs of pages with all of a shard's sub-chunks, and verifies them and its header.
func ReadShard(d Disk, h format.ShardHeader, key format.PageKey, runs [][]byte) (read int64, err error) {
	head := buffers.GetBlock(1)
	got, err := d.Read(&Read{Name: format.ShardName(h.ID, h.Shard), Ranges: []Range{{0, append([][]byte{head}, runs...)}}, Bulk: true})
	if err != nil {
		return 0, err
	}
	read = int64(got[0].Bytes)
	if got[0].Err != nil {
		return read, got[0].Err
	}
	found, err := format.ParseShardHeader(head)
	buffers.PutBlock(head)
	if err != nil || read < h.Shape().FileBytes() || found != h {
		return read, errShardHeader
	}
	return read, checkPages(key, runs)
}

var errShardHeader = fmt.Errorf("its header or length %w", format.ErrCorrupt)

func checkPages(key format.PageKey, runs [][]byte) error {
	page := 1
	for _, run := range runs {
		if !key.Verify(run, page) {
			return fmt.Errorf("the block at page %d %w", page, format.ErrCorrupt)
		}
		page += len(run) / disk.PageSize
	}
	return nil
}
