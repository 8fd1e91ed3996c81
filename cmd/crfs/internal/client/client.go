// Package client takes a command to its pool: to the daemon if the pool is mounted, and else to one that it runs for that command alone.
package client

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/daemon"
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
// A command that makes several requests passes the same secrets, and so asks for a passphrase only once.
func Do(ctx context.Context, c *config.Config, req control.Request, secrets *secret.Source, receive func(control.Reply) error) (reply control.Reply, err error) {
	err = Await(ctx, c, func(c *config.Config, holder *control.Client) error {
		mounted := holder != nil && holder.MountPoint != ""
		if mounted && (req.Disputed || req.Older || req.Unsettled) {
			return fmt.Errorf("the pool is mounted at %q; unmount it before using --disputed, --older or --unsettled", holder.MountPoint)
		}
		// Another command may end at any moment, so it is asked for nothing but its status.
		if mounted || holder != nil && req.Op == control.Status {
			reply, err = ask(ctx, holder, req, receive)
			return err
		}
		if err := daemon.MountedByOther(c); err != nil {
			return err
		}
		if req.Op.NeedsMount() {
			return fmt.Errorf("the pool of %q is not mounted, and crfs %s is for one that is", c.Path, req.Op)
		}
		reply, err = daemon.ServeOnce(ctx, c, req, secrets, receive)
		return err
	})
	return reply, err
}

// Await calls try, with the config and the process that holds the pool if one does, until it no
// longer fails for want of the pool's lock, or patience has run out.
func Await(ctx context.Context, c *config.Config, try func(*config.Config, *control.Client) error) error {
	for start := time.Now(); ; {
		holder := holderOf(c)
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
	case req.Op.OfBackups():
	case errors.Is(err, control.ErrGone) && req.Op.Writes():
		err = fmt.Errorf("%w; %s", err, daemon.ResumeHint)
	case errors.Is(err, context.Canceled) && req.Op.Writes():
		err = errors.New("interrupted; the daemon carries on, and crfs status shows how far it is")
	}
	return reply, err
}
