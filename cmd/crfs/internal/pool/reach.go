package pool

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"time"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/secret"
	"crfs/internal/disk"
)

const (
	// lockPatience is how long a command waits for another to let go of the disks.
	lockPatience = 10 * time.Second
	// statusPatience is how long a daemon may take over a status, which needs no disk.
	statusPatience = 10 * time.Second
)

// Do runs a request in the pool's daemon if it is mounted, and else in this process.
func Do(ctx context.Context, c *config.Config, req control.Request, log *slog.Logger, receive func(control.Reply) error) (control.Reply, error) {
	return DoWith(ctx, c, req, secretsFor(req.Op, log), receive)
}

// DoWith is Do for a command that makes several requests, and asks for a passphrase only once.
func DoWith(ctx context.Context, c *config.Config, req control.Request, secrets *secret.Source, receive func(control.Reply) error) (reply control.Reply, err error) {
	err = Await(ctx, c, func(c *config.Config, holder *control.Client) error {
		// Another command may end at any moment, so it is asked for nothing but its status.
		if holder != nil && holder.MountPoint != "" && req.Disputed {
			err = fmt.Errorf("the pool is mounted at %q; unmount it before using --disputed", holder.MountPoint)
		} else if holder != nil && (holder.MountPoint != "" || req.Op == control.Status) {
			reply, err = ask(ctx, holder, req, receive)
		} else if err = mountedByOther(c); err == nil && req.Op.NeedsMount() {
			err = fmt.Errorf("the pool of %q is not mounted, and crfs %s is for one that is", c.Path, req.Op)
		} else if err == nil {
			reply, err = doHere(ctx, c, req, secrets, receive)
		}
		return err
	})
	return reply, err
}

// Await calls try, with the config and the process that holds the pool if one does, until it no
// longer fails for want of the pool's lock, or patience has run out.
func Await(ctx context.Context, c *config.Config, try func(*config.Config, *control.Client) error) error {
	for start := time.Now(); ; {
		holder := control.Find(c.Pool, func(other *control.Client) bool { return holds(other, c) })
		err := try(c, holder)
		holder.Close()
		patience := lockPatience
		if errors.Is(err, control.ErrClosing) {
			patience += 2 * c.DiskTimeout
		} else if !errors.Is(err, disk.ErrLocked) {
			return err
		}
		if time.Since(start) > patience {
			return stillHeld(err, holder)
		}
		// Two commands that each took some of the locks must not meet again.
		select {
		case <-time.After(20*time.Millisecond + rand.N(100*time.Millisecond)):
		case <-ctx.Done():
			return ctx.Err()
		}
		if c, err = config.Load(c.Path); err != nil { // the holder may have changed the disks
			return err
		}
	}
}

func stillHeld(err error, holder *control.Client) error {
	if holder != nil {
		return fmt.Errorf("%w (pid %d); try again when that has ended", err, holder.PID)
	}
	return fmt.Errorf("%w, which does not answer: it may be starting, stopped or another user's, or hold a copy of the pool that shares this index", err)
}

func ask(ctx context.Context, holder *control.Client, req control.Request, receive func(control.Reply) error) (control.Reply, error) {
	if req.Op == control.Status {
		var cancel func()
		ctx, cancel = context.WithTimeoutCause(ctx, statusPatience,
			fmt.Errorf("the crfs process %d gave no status within %v; its log may say why", holder.PID, statusPatience))
		defer cancel()
	}
	reply, err := holder.Call(ctx, req, receive)
	switch {
	case errors.Is(err, control.ErrGone) && (req.Op == control.Status || req.Op == control.Fsck):
		err = control.ErrClosing
	case errors.Is(err, control.ErrGone) && req.Op.Writes():
		err = fmt.Errorf("%w; %s", err, resumeHint)
	case errors.Is(err, context.Canceled) && req.Op.Writes():
		err = errors.New("interrupted; the daemon carries on, and crfs status shows how far it is")
	}
	return reply, err
}

func doHere(ctx context.Context, c *config.Config, req control.Request, secrets *secret.Source, receive func(control.Reply) error) (control.Reply, error) {
	start := time.Now()
	p, err := Open(c, Options{Log: secrets.Log, Secrets: secrets, ReadOnly: !req.Op.Writes(), Disputed: req.Disputed})
	if unavailable, ok := errors.AsType[*blockstore.UnavailableError](err); ok && req.Op == control.Status {
		return control.Reply{Status: unavailableStatus(c, unavailable)}, nil
	} else if locked, ok := errors.AsType[*blockstore.LockedError](err); ok && req.Op == control.Status {
		return control.Reply{Status: lockedStatus(c, err, locked)}, nil
	} else if err != nil {
		return control.Reply{}, err
	}
	// Without a socket the command still works; only a status from elsewhere has to wait for it.
	if server, err := control.Listen(p.Identity, p.Handle); err == nil {
		defer server.Close() //nolint:errcheck // the next process sweeps a socket that stays behind
	}
	if req.Op == control.Status {
		p.survey(ctx, time.Since(start) >= c.DiskTimeout)
	}
	reply, err := p.Handle(ctx, req, receive)
	if errors.Is(err, context.Canceled) && req.Op.Writes() {
		err = errors.New("interrupted; " + resumeHint)
	}
	return reply, errors.Join(err, p.Close())
}

// survey does not wait a second time for a disk that has just hung. It writes nothing, so it may be left behind.
func (p *Pool) survey(ctx context.Context, hung bool) {
	if hung {
		var cancel func()
		ctx, cancel = context.WithTimeout(ctx, time.Second)
		defer cancel()
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		p.repair.Survey(ctx)
	}()
	select {
	case <-done:
	case <-ctx.Done():
	}
}
