package disk

import (
	"errors"
	"io/fs"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	closedBit = 1 << 62

	// closePatience bounds the wait for a close that has nothing to report.
	// close(2) itself can hang: it talks to a FUSE daemon, and the last one
	// after a lazy unmount carries out that unmount.
	closePatience = 500 * time.Millisecond
)

// A descriptor is closed by whoever leaves it last, so closing never waits for
// a hung call and the number is never reused under one.
type descriptor struct {
	fd    int
	state atomic.Int64 // the calls under way, plus closedBit
}

func (d *descriptor) acquire() error {
	for {
		state := d.state.Load()
		if state&closedBit != 0 {
			return fs.ErrClosed
		}
		if d.state.CompareAndSwap(state, state+1) {
			return nil
		}
	}
}

func (d *descriptor) release() {
	if d.leave() {
		discard(d.fd)
	}
}

// leave ends a call, and reports whether its caller must now close the descriptor.
func (d *descriptor) leave() bool { return d.state.Add(-1) == closedBit }

// shut is acquire for a Close: it also refuses all later calls.
func (d *descriptor) shut() error {
	err := d.acquire()
	if err == nil {
		d.state.Or(closedBit)
	}
	return err
}

func (d *descriptor) closed() bool { return d.state.Load()&closedBit != 0 }

// discard closes a descriptor when there is no outcome to report: nothing was
// written through it, or its owner has given it up in the middle of a call.
func discard(fd int) { _ = unix.Close(fd) }

// discardSoon is discard for callers that must not hang.
func discardSoon(fds ...int) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		for _, fd := range fds {
			discard(fd)
		}
	}()
	select {
	case <-done:
	case <-time.After(closePatience):
	}
}

// retry repeats a call that a signal interrupted, as Go's own preemption does
// to calls on FUSE and network filesystems.
func retry(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func openAt(parent int, name string, flags int) (fd int, err error) {
	err = retry(func() error {
		fd, err = unix.Openat(parent, name, flags|unix.O_CLOEXEC|unix.O_LARGEFILE, 0o600)
		return err
	})
	return fd, err
}

// setFlags replaces the status flags of fd. It adds O_NOATIME, so that reading
// causes no writing, if the process owns the file.
func setFlags(fd, flags int) error {
	_, err := unix.FcntlInt(uintptr(fd), unix.F_SETFL, flags|unix.O_NOATIME)
	if errors.Is(err, unix.EPERM) {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_SETFL, flags)
	}
	return err
}

func pathError(op, path string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: path, Err: err}
}
