package far

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"crfs/blockstore/internal/member"
	"crfs/internal/disk"
	"crfs/internal/remote"
)

func (s *Service) handleAll() {
	measureOp.serve(s, serveMeasure)
	listOp.serve(s, serveList)
	lockOp.serve(s, serveLock)
	readOp.serve(s, serveRead)
	putOp.serve(s, servePut)
	syncOp.serve(s, serveSync)
	appendOp.serve(s, serveAppend)
	mkdirOp.serve(s, serveMkdir)
	removeOp.serve(s, serveRemove)
	reserveOp.serve(s, serveReserve)
}

var errRange = errors.New("a number in the request is out of range")

// checkNames passes only those of files within the member.
func checkNames(names ...remote.Name) error {
	odd := func(part string) bool { return part == "" || part == "." || part == ".." }
	for _, name := range names {
		if len(name) > maxName || slices.ContainsFunc(strings.Split(string(name), "/"), odd) {
			return fmt.Errorf("%.80q is no name within a member", name)
		}
	}
	return nil
}

// checkRename keeps to what a disk.Dir can do.
func checkRename(from, to remote.Name) error {
	if path.Dir(string(from)) != path.Dir(string(to)) {
		return fmt.Errorf("%.80q and %.80q lie in different folders", from, to)
	}
	return checkNames(from, to)
}

// wholePages is within for what must be aligned.
func wholePages(n, most int64) error {
	if n%disk.PageSize != 0 {
		return errRange
	}
	return within(n, most)
}

func checkBody(call *remote.Call) error { return wholePages(int64(call.Body.Len()), remote.MaxBody) }

func within(n, most int64) error {
	if n < 0 || n > most {
		return errRange
	}
	return nil
}

func serveMeasure(_ context.Context, _ *remote.Call, m *served, _ nothing) (nothing, error) {
	return nothing{}, m.Disk().Measure()
}

func serveLock(_ context.Context, _ *remote.Call, m *served, _ nothing) (nothing, error) {
	err := m.Disk().Lock()
	if err == nil {
		m.locked.Store(true)
	}
	return nothing{}, err
}

// reserve waits for the memory of a reply.
func (m *served) reserve(ctx context.Context, call *remote.Call, bytes int) error {
	if err := m.reading.Acquire(ctx, int64(bytes)); err != nil {
		return err
	}
	call.After(func() { m.reading.Release(int64(bytes)) })
	return call.Reserve(bytes)
}

func serveList(ctx context.Context, call *remote.Call, m *served, folder remote.Name) (none nothing, err error) {
	if folder != "." {
		err = checkNames(folder)
	}
	if err == nil {
		err = m.reserve(ctx, call, maxPiece/4) // more than any folder of a pool takes
	}
	if err != nil {
		return none, err
	}
	names, err := m.Disk().List(string(folder))
	var text []byte
	for _, name := range names {
		text = append(append(text, name...), 0)
	}
	if len(text) > maxPiece {
		return none, fmt.Errorf("%q holds too many files to list", folder)
	}
	call.Reply = [][]byte{text}
	return none, err
}

func serveRead(ctx context.Context, call *remote.Call, m *served, req readRequest) (reply readReply, err error) {
	total := 0
	err = cmp.Or(checkNames(req.Name), within(int64(len(req.Spans)), maxRanges))
	for _, s := range req.Spans {
		err = cmp.Or(err, wholePages(s.Offset, maxOffset), wholePages(int64(s.Length), int64(maxPiece-total)))
		total += s.Length
	}
	if err == nil {
		err = m.reserve(ctx, call, total)
	}
	if err != nil {
		return reply, err
	}
	body := remote.NewBody(total)
	r, free := &member.Read{Name: string(req.Name), Often: req.Often, Bulk: req.Bulk, Unwanted: ctx.Done()}, slices.Clone([][]byte(body))
	for _, s := range req.Spans {
		r.Ranges = append(r.Ranges, member.Range{Offset: s.Offset, Pages: take(&free, s.Length)})
	}
	all, err := m.readOrLeave(r)
	if err != nil {
		return reply, err // the body may still be written to
	}
	call.After(body.Recycle)
	for i, g := range all {
		reply.Got = append(reply.Got, got{g.Bytes, remote.Pack(g.Err)})
		call.Reply = append(call.Reply, take(&r.Ranges[i].Pages, g.Bytes)...)
	}
	reply.Took = time.Since(*r.Started.Load())
	return reply, nil
}

// readOrLeave does not hang with a read, so that the call is answered.
func (m *served) readOrLeave(r *member.Read) ([]member.Got, error) {
	var all []member.Got
	done := make(chan error, 1)
	go func() {
		var err error
		all, err = m.Disk().Read(r)
		done <- err
	}()
	select {
	case err := <-done:
		return all, err
	case <-m.Closed():
		return nil, m.Fault()
	}
}

// written measures for the reply, and recycles the request's body unless a write that hangs may still have it.
func (m *served) written(call *remote.Call) {
	if m.Measure() {
		call.Body.Recycle()
	}
}

func outcomeOf(err error) outcome {
	return outcome{remote.Pack(err), errors.As(err, new(member.RenameError))}
}

func servePut(_ context.Context, call *remote.Call, m *served, req putRequest) (outcome, error) {
	if err := cmp.Or(checkRename(req.Name, cmp.Or(req.Final, req.Name)), wholePages(req.Offset, maxOffset), checkBody(call)); err != nil {
		return outcome{}, err
	}
	defer m.written(call)
	p := member.Put{Name: string(req.Name), Offset: req.Offset, Pages: call.Body, Keep: req.Keep, Shard: req.Shard, Final: string(req.Final)}
	return outcomeOf(m.Disk().Put(p)), nil
}

func serveSync(_ context.Context, call *remote.Call, m *served, req []rename) (reply syncReply, err error) {
	err = within(int64(len(req)), maxRenames)
	var renames []member.Rename
	for i := 0; i < len(req) && err == nil; i++ {
		err = checkRename(req[i].From, req[i].To)
		renames = append(renames, member.Rename{From: string(req[i].From), To: string(req[i].To)})
	}
	if err != nil {
		return reply, err
	}
	defer m.written(call)
	files, folders := m.Disk().Sync(renames)
	for _, err := range files {
		reply.Files = append(reply.Files, outcomeOf(err))
	}
	reply.Folders = remote.Pack(folders)
	return reply, nil
}

func serveAppend(_ context.Context, call *remote.Call, m *served, req appendRequest) (took time.Duration, err error) {
	if req.Name != "" {
		err = cmp.Or(checkNames(req.Name), within(int64(req.Ahead), remote.MaxBody), checkBody(call))
	}
	if err != nil {
		return 0, err
	}
	defer m.written(call)
	m.appending.Lock()
	defer m.appending.Unlock()
	start := time.Now()
	err = m.Disk().Append(member.Append{Name: string(req.Name), Fresh: req.Fresh, Pages: call.Body, Ahead: req.Ahead})
	return time.Since(start), err
}

func serveMkdir(_ context.Context, call *remote.Call, m *served, name remote.Name) (none nothing, err error) {
	if err := cmp.Or(checkNames(name), call.AwaitLease()); err != nil {
		return none, err
	}
	return none, m.Disk().Mkdir(string(name))
}

func serveRemove(_ context.Context, _ *remote.Call, m *served, name remote.Name) (none nothing, err error) {
	if err := checkNames(name); err != nil {
		return none, err
	}
	return none, m.Disk().Remove(string(name))
}

func serveReserve(_ context.Context, _ *remote.Call, m *served, t member.Target) (more bool, err error) {
	if t != (member.Target{}) && (t.Piece < disk.PageSize || cmp.Or(wholePages(t.Piece, maxOffset), within(t.Bytes, maxOffset)) != nil) {
		return false, errRange
	}
	return m.Disk().Reserve(t)
}
