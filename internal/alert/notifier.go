package alert

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"
)

const queueLength = 64

// Options say where alerts go. With neither Command nor Webhook, events go nowhere.
type Options struct {
	Pool    string
	Command []string // a program and its arguments, run with no shell
	Webhook string
	Format  string       // of the webhook's request: one of Formats; empty for ntfy
	Log     *slog.Logger // nil for slog.Default()
}

// timing bounds every wait of a Notifier.
type timing struct {
	command, request, flush time.Duration
	retries                 []time.Duration
}

// The retries span a router's reboot, as the cause of an alert is often a power cut.
var defaultTiming = timing{
	command: 30 * time.Second,
	request: 10 * time.Second,
	flush:   3 * time.Second,
	retries: []time.Duration{time.Second, 5 * time.Second, 30 * time.Second, 2 * time.Minute, 5 * time.Minute},
}

// A channel is one way to the owner. Each has its own queue, so that a dead one delays no other.
type channel struct {
	name    string
	deliver func(context.Context, Event) error
	queue   chan Event
}

// Notifier delivers events in the background, in order. It is safe for concurrent use.
type Notifier struct {
	pool     string
	log      *slog.Logger
	timing   timing
	channels []channel
	workers  sync.WaitGroup
	abort    context.CancelFunc
	closing  chan struct{}

	mu     sync.Mutex // guards the fields below, and sending on or closing the queues
	closed bool
}

// New starts a Notifier, which must be closed.
func New(opts Options) *Notifier {
	return start(opts, defaultTiming)
}

func start(opts Options, t timing) *Notifier {
	ctx, abort := context.WithCancel(context.Background())
	n := &Notifier{pool: opts.Pool, log: opts.Log, timing: t, abort: abort, closing: make(chan struct{})}
	if n.log == nil {
		n.log = slog.Default()
	}
	if len(opts.Command) > 0 {
		n.addChannel(ctx, "command", command{slices.Clone(opts.Command), t.command}.run)
	}
	if opts.Webhook != "" {
		n.addChannel(ctx, "webhook", newWebhook(opts.Webhook, opts.Format, t.request).post)
	}
	return n
}

func (n *Notifier) addChannel(ctx context.Context, name string, deliver func(context.Context, Event) error) {
	c := channel{name: name, deliver: deliver, queue: make(chan Event, queueLength)}
	n.channels = append(n.channels, c)
	n.workers.Go(func() {
		for e := range c.queue {
			if err := n.deliverWithRetries(ctx, c, e); err != nil {
				n.log.Warn("alert not delivered", "via", c.name, "kind", e.Kind, "err", err)
			}
		}
	})
}

// Send queues the event. It never waits for delivery: a full queue drops its oldest event.
func (n *Notifier) Send(e Event) {
	e = n.complete(e)
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.closed {
		return
	}
	for _, c := range n.channels {
		if len(c.queue) == cap(c.queue) {
			n.dropOldest(c)
		}
		c.queue <- e
	}
}

func (n *Notifier) dropOldest(c channel) {
	select {
	case old := <-c.queue:
		n.log.Warn("alert dropped: too many are waiting", "via", c.name, "kind", old.Kind)
	default:
	}
}

func (n *Notifier) complete(e Event) Event {
	if e.Time.IsZero() {
		e.Time = time.Now()
	}
	if e.Pool == "" {
		e.Pool = n.pool
	}
	e.Disk, e.Message = clip(e.Disk, maxText), clip(e.Message, maxText)
	return e
}

// transientError marks a failure that another try may get past.
type transientError struct {
	error
	wait time.Duration // that the receiver asked for
}

func (n *Notifier) deliverWithRetries(ctx context.Context, c channel, e Event) error {
	err := c.deliver(ctx, e)
	for _, pause := range n.timing.retries {
		failure, transient := errors.AsType[transientError](err)
		if !transient {
			break
		}
		select {
		case <-time.After(max(pause, failure.wait)):
			err = c.deliver(ctx, e)
		case <-n.closing:
			return c.deliver(ctx, e)
		}
	}
	return err
}

// Close gives queued events up to three seconds to go out, then abandons them.
func (n *Notifier) Close() {
	n.mu.Lock()
	if !n.closed {
		n.closed = true
		close(n.closing)
		for _, c := range n.channels {
			close(c.queue)
		}
	}
	n.mu.Unlock()

	done := make(chan struct{})
	go func() { n.workers.Wait(); close(done) }()
	select {
	case <-done:
	case <-time.After(n.timing.flush):
	}
	n.abort()
	// A killed command can be stuck on a hung disk, so even this wait is bounded.
	select {
	case <-done:
	case <-time.After(time.Second):
	}
}

// Result is the outcome of a test of one channel.
type Result struct {
	Channel string // "command" or "webhook"
	Err     error
}

// Test sends a test event through each channel once and waits. No result means that no channel is set.
func (n *Notifier) Test(ctx context.Context) []Result {
	e := n.complete(Event{Kind: Test, Message: "This is a test: alerts from crfs reach you."})
	results := make([]Result, len(n.channels))
	var running sync.WaitGroup
	for i, c := range n.channels {
		running.Go(func() { results[i] = Result{Channel: c.name, Err: c.deliver(ctx, e)} })
	}
	running.Wait()
	return results
}
