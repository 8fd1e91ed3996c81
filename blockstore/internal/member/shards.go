package member

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/task"
	"crfs/internal/disk"
)

// A Shard is a shard file that is written and not yet durable.
type Shard struct {
	conn *Conn
	file *File
	id   format.StripeID
	name string
	// Err is why the shard does not count, once it is set.
	Err error
}

// WriteShard writes a shard from signed pages, for SyncShards to make durable. The reserve is given
// up for it down to keep bytes. With replace, any file of its name stays whole until the new one is.
func (c *Conn) WriteShard(st *format.Stripe, shard int, pages [][]byte, keep int64, replace bool) *Shard {
	s := &Shard{conn: c, id: st.ID, name: format.ShardName(st.ID, shard)}
	name := s.name
	if replace {
		name += format.TempSuffix
	}
	c.shardTurn <- struct{}{}
	defer func() { <-c.shardTurn }()
	if s.Err = c.EnsureFolder(format.BucketName(st.ID)); s.Err == nil {
		bufs := append([][]byte{st.ShardHeader(c.Label, shard).Frame()}, pages...)
		s.file, s.Err = c.start(name, bufs, keep)
	}
	c.shardWritten(s.Err)
	return s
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
	run.Parallel(len(conns), func(i int) { conns[i].syncShards(run, byConn[conns[i]]) })
}

func (c *Conn) syncShards(run task.Runner, shards []*Shard) {
	var folders []string
	renames := false
	for _, s := range shards {
		if folder := format.BucketName(s.id); !slices.Contains(folders, folder) {
			folders = append(folders, folder)
		}
		renames = renames || s.file.name != s.name
	}
	folderErrs := make([]error, len(folders))
	step := func(i int) {
		if i < len(shards) {
			shards[i].Err = shards[i].file.Finish(shards[i].name)
		} else {
			folderErrs[i-len(shards)] = c.SyncFolder(folders[i-len(shards)])
		}
	}
	// Names that are final already are synced beside the data, so that one commit of the member's own journal serves both.
	if renames {
		run.Parallel(len(shards), step)
		run.Parallel(len(folders), func(i int) { step(len(shards) + i) })
	} else {
		run.Parallel(len(shards)+len(folders), step)
	}
	var failure error
	for _, s := range shards {
		excused := errors.As(s.Err, new(renameError)) && !c.wontGo(s.name, s.Err)
		if s.Err != nil && !excused && (failure == nil || OutOfSpace(failure)) {
			failure = s.Err
		}
		s.Err = cmp.Or(s.Err, folderErrs[slices.Index(folders, format.BucketName(s.id))])
	}
	if err := errors.Join(folderErrs...); err != nil {
		c.WriteFailed(err) // whatever the cause, the folder's names are in doubt
		return
	}
	c.shardWritten(failure)
}

// Lacks reports whether a file is known not to be there.
func (c *Conn) Lacks(name string) bool {
	_, err := c.ReadFile(name, disk.PageSize)
	return errors.Is(err, fs.ErrNotExist)
}

// shardWritten lets a member that is merely full go on taking commits, as only those can free its space.
func (c *Conn) shardWritten(err error) {
	if err != nil && !OutOfSpace(err) {
		c.WriteFailed(err)
	} else {
		c.Measure()
	}
}

// ReadShard runs read on a shard file, which is kept open for the next reader. It is
// the one call that may hang, so that a small read needs no second goroutine.
func (c *Conn) ReadShard(name string, read func(disk.File) (bytes int64, err error)) (opened bool, err error) {
	if err := c.begin(); err != nil {
		return false, err
	}
	defer c.end()
	defer c.Health.Observe(time.Now())
	if c.timeout > 0 {
		// The caller may long have gone round it, so the read keeps its own time.
		defer time.AfterFunc(c.timeout, c.hung).Stop()
	}
	file, err := c.shards.acquire(c.dir, name)
	if err != nil {
		return false, err
	}
	bytes, err := read(file)
	c.shards.release(file)
	if c.traffic.Read.Add(bytes); err != nil {
		c.shards.forget(name)
	}
	return true, err
}

// LoadShard reads a whole shard afresh, as a file that is held open may have been deleted or replaced. If it is
// sound, blocks holds its sub-chunks in order, each cut into runs of buffers.BlockPages, for the caller to recycle.
func (c *Conn) LoadShard(st *format.Stripe, shard int) (blocks [][]byte, read int64, err error) {
	name, shape := format.ShardName(st.ID, shard), st.Shape()
	bufs := [][]byte{buffers.GetBlock(1)}
	for range st.Code.Alpha() {
		for page := 0; page < shape.Pages; page += buffers.BlockPages {
			bufs = append(bufs, buffers.GetBlock(min(buffers.BlockPages, shape.Pages-page)))
		}
	}
	var n int
	c.InTurn(name, nil, func() { n, err = c.ReadAt(name, bufs, 0) })
	if err == nil {
		if err = c.checkShard(st, shard, bufs, n); err != nil {
			buffers.PutBlock(bufs...)
		}
	}
	if err != nil {
		c.shards.forget(name)
		return nil, int64(n), err
	}
	buffers.PutBlock(bufs[0])
	return bufs[1:], int64(n), nil
}

var errShardHeader = fmt.Errorf("its header or length %w", format.ErrCorrupt)

func (c *Conn) checkShard(st *format.Stripe, shard int, bufs [][]byte, size int) error {
	h, err := format.ParseShardHeader(bufs[0])
	if err != nil || int64(size) < st.ShardBytes() || h != st.ShardHeader(c.Label, shard) {
		return errShardHeader
	}
	key, page := format.NewPageKey(c.Label.Pool, st, shard), 1
	for _, buf := range bufs[1:] {
		if !key.Verify(buf, page) {
			return fmt.Errorf("the block at page %d %w", page, format.ErrCorrupt)
		}
		page += len(buf) / disk.PageSize
	}
	return nil
}
