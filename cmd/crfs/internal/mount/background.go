package mount

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"os"
	"os/exec"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/secret"
)

// BackgroundCommand is the hidden command that runs ServeInBackground.
const BackgroundCommand = "daemon"

// callerFD is the daemon's end of a socket pair: Options come in, and notes go back until the mount answers.
const callerFD = 3

// inputFD is the caller's standard input, from which the daemon itself reads a passphrase if it turns out to need one.
const inputFD = 4

type note struct {
	Text  string // for the caller's standard error
	Final bool
	Error string
}

// Start runs the daemon in a session of its own, and returns once its mount answers, or with its error.
// Its warnings until then go to stderr.
func Start(ctx context.Context, opts Options, stderr io.Writer) error {
	daemon, conn, err := spawn(opts)
	if err != nil {
		return fmt.Errorf("start the daemon: %w", err)
	}
	defer conn.Close() //nolint:errcheck // only the options were written, and the daemon has answered them
	defer context.AfterFunc(ctx, func() { _ = daemon.Process.Signal(syscall.SIGTERM) })()
	err = gob.NewEncoder(conn).Encode(opts)
	for in := gob.NewDecoder(conn); err == nil; {
		var n note
		err = in.Decode(&n)
		fmt.Fprint(stderr, n.Text)
		if n.Error != "" {
			return errors.New(n.Error)
		} else if n.Final {
			return ctx.Err()
		}
	}
	return fmt.Errorf("the daemon ended while starting (%w); run it without --daemon to see why", errors.Join(daemon.Wait(), ctx.Err()))
}

func spawn(opts Options) (*exec.Cmd, *os.File, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, nil, err
	}
	// A pipe that the caller passed down would never close. Kernels before 5.11 lack the call.
	_ = unix.CloseRange(callerFD, math.MaxUint32, unix.CLOSE_RANGE_CLOEXEC)
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, err
	}
	ours, theirs := os.NewFile(uintptr(pair[0]), "daemon"), os.NewFile(uintptr(pair[1]), "caller")
	daemon := &exec.Cmd{
		Path: program, Args: []string{"crfs", BackgroundCommand, opts.Config, opts.MountPoint}, // the paths are for ps
		Dir: "/", ExtraFiles: []*os.File{theirs, os.Stdin},
	}
	if err := errors.Join(daemon.Start(), theirs.Close()); err != nil {
		return nil, nil, errors.Join(err, ours.Close())
	}
	return daemon, ours, nil
}

// A caller is the command that waits for this daemon to start.
type caller struct {
	mu   sync.Mutex
	conn *os.File // nil once released
	out  *gob.Encoder
}

func (c *caller) send(n note) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.conn == nil {
		return
	}
	// The daemon serves on if its caller has gone.
	if err := c.out.Encode(n); err != nil || n.Final {
		_ = c.conn.Close()
		c.conn = nil
	}
}

func (c *caller) Write(text []byte) (int, error) {
	c.send(note{Text: string(text)})
	return len(text), nil
}

// release leaves the caller's session only now: under x-systemd.automount, a process outside
// systemd's group that touched the mount point would wait for this very mount.
func (c *caller) release(log *slog.Logger) {
	if _, err := unix.Setsid(); err != nil {
		log.Warn("the daemon stays in this terminal's session", "error", err)
	}
	c.send(note{Final: true})
}

// ServeInBackground is the other side of Start.
func ServeInBackground() error {
	syscall.CloseOnExec(callerFD)
	syscall.CloseOnExec(inputFD)
	conn := os.NewFile(callerFD, "caller")
	var opts Options
	if err := gob.NewDecoder(conn).Decode(&opts); err != nil {
		return fmt.Errorf("only crfs mount --daemon runs this command: %w", err)
	}
	c, file := &caller{conn: conn, out: gob.NewEncoder(conn)}, new(logFile)
	log := slog.New(slog.NewMultiHandler(slog.NewTextHandler(file, nil), report.NewLogHandler(c, slog.LevelWarn)))
	asker := &secret.Asker{In: os.NewFile(inputFD, "standard input"), Out: c}
	err := serve(opts, log, hooks{logIn: file.openIn, asker: asker, ready: func() {
		_ = asker.In.Close() // it was only read
		c.release(log)
	}})
	if err != nil {
		c.send(note{Final: true, Error: err.Error()})
		log.Error("the daemon ends", "error", err)
	}
	return err
}
