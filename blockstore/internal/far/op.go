// Package far does a member's operations on another host. A Disk sends each as one call, and a Service does it there with package local.
//
// A further operation is an Op, declared in any package: its Handle is called from blockstore.Serve, and its Call with the Disk that Of returns.
package far

import (
	"context"
	"errors"
	"fmt"
	"time"

	"crfs/blockstore/internal/member"
	"crfs/internal/remote"
)

// A Handle names an open directory within its session. None is given out twice.
type Handle uint32

// An Op is an operation on one member. Its requests and replies travel as JSON, and neither end may trust the other's.
type Op[Request, Reply any] struct {
	Name string
	// Changes has it refused unless the session holds the member's lock, and held back while the mounting host may have given up.
	Changes bool

	unguarded bool // it may rightly take long with nothing moving, so its caller bounds it
}

type request[T any] struct {
	Handle Handle
	Args   T `json:",omitzero"`
}

// A reply also tells how the member is, which saves asking.
type reply[T any] struct {
	Result T             `json:",omitzero"`
	Err    *remote.Error `json:",omitempty"`
	Gone   *remote.Error `json:",omitempty"` // why the handle is closed
	Room   room
}

func (op Op[Request, Reply]) wire() remote.Op[request[Request], reply[Reply]] {
	return remote.Op[request[Request], reply[Reply]](op.Name)
}

// Call does the operation on a member's host. bodies may be nil. If the host is lost, so is the member: its link is
// closed, and the error is the link's Fault. A call is given up for lost once nothing has moved for three timeouts.
func (op Op[Request, Reply]) Call(ctx context.Context, d *Disk, args Request, bodies *remote.Bodies) (Reply, error) {
	return member.Unbounded(d.link, func() (Reply, error) {
		defer func() { d.answered.Store(new(time.Now())) }()
		return op.peek(ctx, d, args, bodies)
	})
}

// peek is Call for what must not pass for a sign of the disk's life.
func (op Op[Request, Reply]) peek(ctx context.Context, d *Disk, args Request, bodies *remote.Bodies) (none Reply, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(d.life, cancel)()
	if !op.unguarded {
		defer d.guard()()
	}
	r, err := op.wire().Call(ctx, d.session, request[Request]{d.handle, args}, bodies)
	if err == nil {
		d.note(r.Room)
		err = r.Err.Unpack()
	}
	switch {
	case r.Gone != nil:
		d.link.Close(d.blame(r.Gone))
	case errors.As(err, new(*remote.LinkError)):
		d.link.Close(err)
	}
	if d.lacking(d.blame(err)) || !d.link.Open() {
		return none, d.link.Fault()
	}
	return r.Result, d.blame(err)
}

// Handle has a service do the operation. The connection has no Label and no Key.
func (op Op[Request, Reply]) Handle(s *Service, do func(context.Context, *remote.Call, *member.Conn, Request) (Reply, error)) {
	op.serve(s, func(ctx context.Context, call *remote.Call, m *served, args Request) (Reply, error) {
		return do(ctx, call, m.Conn, args)
	})
}

func (op Op[Request, Reply]) serve(s *Service, do func(context.Context, *remote.Call, *served, Request) (Reply, error)) {
	op.wire().Handle(s.Server, func(ctx context.Context, call *remote.Call, req request[Request]) (r reply[Reply], _ error) {
		m, err := s.find(req.Handle)
		if err != nil {
			return reply[Reply]{Gone: remote.Pack(err)}, nil
		}
		if op.Changes {
			err = m.mayChange(call)
		}
		if err == nil {
			r.Result, err = do(ctx, call, m, req.Args)
		}
		r.Err, r.Room = remote.Pack(err), m.room()
		if !m.Live() {
			r.Gone = remote.Pack(m.Fault())
		}
		return r, nil
	})
}

// blame says which host an error is from.
func (d *Disk) blame(err error) error {
	if _, far := errors.AsType[*remote.Error](err); !far {
		return err
	}
	return fmt.Errorf("on %s: %w", d.origin.Host(), err)
}

// lacking closes the link if the host is short of something. That counts against neither disk nor file, and the member rejoins.
func (d *Disk) lacking(err error) bool {
	short := errors.Is(err, remote.ErrFarShortage)
	if short {
		d.link.Close(err)
	}
	return short
}
