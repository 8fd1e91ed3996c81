package far

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"crfs/blockstore/internal/local"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/party"
	"crfs/internal/disk"
	"crfs/internal/remote"
)

// maxOpen is the most directories that a session has open, or is opening: as many as a config can list.
const maxOpen = 512

// A Service is the far end of the Disks of one session. It is safe for concurrent use.
type Service struct {
	Server *remote.Server

	open   func(path string, bare bool) (disk.Dir, error)
	budget *local.Budget
	places *semaphore.Weighted // one for each directory, until it has let go of its files

	mu      sync.Mutex
	last    Handle
	members map[Handle]*served // nil once the session has ended
}

// A served directory is an open one.
type served struct {
	*member.Conn
	locked    atomic.Bool
	appending sync.Mutex
	reading   *semaphore.Weighted // bytes, so that a disk which hangs leaves memory for the others

	mu    sync.Mutex
	rooms uint64
	party *party.Host // nil until it is first needed
}

// Serve has a server do the operations of member.Disk on the directories that open gives.
func Serve(server *remote.Server, open func(path string, bare bool) (disk.Dir, error)) *Service {
	s := &Service{
		Server: server, open: open, budget: local.NewBudget(disk.DescriptorLimit, 1),
		places: semaphore.NewWeighted(maxOpen), members: map[Handle]*served{},
	}
	server.News = s.news
	server.AtEnd(s.end)
	openOp.Handle(server, s.openMember)
	closeOp.Handle(server, s.closeMember)
	s.handleAll()
	s.handleParties()
	return s
}

// Conn returns the connection behind a handle, for an operation that needs several members of this host.
func (s *Service) Conn(h Handle) (*member.Conn, error) {
	m, err := s.find(h)
	if err != nil {
		return nil, err
	}
	return m.Conn, nil
}

func (s *Service) find(h Handle) (*served, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if m := s.members[h]; m != nil {
		return m, nil
	}
	return nil, errors.New("the directory is not open")
}

// An opener is the member.Host, and the disk.Host beneath it, for one request.
type opener struct {
	service *Service
	bare    bool
}

type dirOpener opener

func (o dirOpener) Open(path string) (disk.Dir, error) { return o.service.open(path, o.bare) }

func (o opener) Open(link *member.Link) (member.Disk, error) {
	if !o.service.places.TryAcquire(1) {
		return nil, fmt.Errorf("a session has at most %d directories open", maxOpen)
	}
	d, err := local.Host{Host: dirOpener(o), Budget: o.service.budget}.Open(link)
	if err != nil {
		o.service.places.Release(1)
		return nil, err
	}
	return draining{d, link, o.service}, nil
}

// A draining disk keeps its lock until its last call has returned. The mounting host cannot see
// those calls, so nothing else keeps the next session from writing beside one that hangs.
type draining struct {
	member.Disk
	link    *member.Link
	service *Service
}

func (d draining) Close() {
	for pause := time.Millisecond; d.link.Busy(); pause = min(2*pause, time.Second) {
		time.Sleep(pause)
	}
	d.Disk.Close()
	d.service.places.Release(1)
}

func (s *Service) openMember(ctx context.Context, _ *remote.Call, req openRequest) (none openReply, err error) {
	dir := string(req.Path)
	if !path.IsAbs(dir) || path.Clean(dir) != dir || len(dir) > maxName {
		return none, fmt.Errorf("%.80q is not a whole path", dir)
	}
	dialer := member.Dialer{Host: opener{s, req.Bare}, Timeout: s.Server.Timeout(), Log: slog.New(slog.DiscardHandler)}
	c, err := dialer.Open(dir)
	if err != nil {
		return none, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.members == nil || ctx.Err() != nil || len(s.members) == maxOpen {
		c.Close(member.ErrReleased)
		return none, errors.New("the session takes no more directories")
	}
	s.last++
	s.members[s.last] = &served{Conn: c, reading: semaphore.NewWeighted(2 * maxPiece)}
	return openReply{s.last, remote.PackInfo(c.Info())}, nil
}

func (s *Service) closeMember(_ context.Context, _ *remote.Call, h Handle) (nothing, error) {
	s.mu.Lock()
	m := s.members[h]
	delete(s.members, h)
	s.mu.Unlock()
	if m != nil {
		member.Dialer{}.Release(m.Conn)
	}
	return nothing{}, nil
}

// end keeps any further call from reaching a disk, and waits for those that have.
func (s *Service) end() {
	s.mu.Lock()
	members := s.members
	s.members = nil
	s.mu.Unlock()
	for _, m := range members {
		m.Close(member.ErrReleased)
	}
	_ = s.places.Acquire(context.Background(), maxOpen) // fails only when its context ends
}

// A newsItem is the handle(4) of a disk that has kept its calls waiting, and for how many milliseconds(4).
const newsItem = 8

func (s *Service) news() (news []byte) {
	const worthTelling = 250 * time.Millisecond
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, h := range slices.Sorted(maps.Keys(s.members)) {
		if silence := s.members[h].Silence(); silence > worthTelling {
			news = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(news, uint32(h)), uint32(silence.Milliseconds()))
		}
	}
	return news
}

func (m *served) mayChange(call *remote.Call) error {
	if !m.locked.Load() {
		return errors.New("the directory is not locked")
	}
	return call.AwaitLease()
}

func (m *served) room() room {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.rooms++
	r := m.Room()
	return room{m.rooms, r.Size, r.Free, r.Inodes, r.ReserveBytes, r.ReserveFiles}
}
