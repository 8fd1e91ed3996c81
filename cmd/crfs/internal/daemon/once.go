package daemon

import (
	"context"
	"errors"
	"time"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/secret"
)

// ServeOnce opens the pool for one request, and closes it again.
func ServeOnce(ctx context.Context, c *config.Config, req control.Request, secrets *secret.Source, receive func(control.Reply) error) (control.Reply, error) {
	start := time.Now()
	p, err := Open(c, Options{Log: secrets.Log, Secrets: secrets, ReadOnly: !req.Op.Writes(), Disputed: req.Disputed, Older: req.Older, Unsettled: req.Unsettled,
		Force: req.Op == control.Settle && req.Force, Settled: req.Op == control.Extract && !req.Unsettled})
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
	if errors.Is(err, context.Canceled) && req.Op.Writes() && !req.Op.OfBackups() {
		err = errors.New("interrupted; " + ResumeHint)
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
