package remote

import (
	"errors"
	"io/fs"
	"syscall"

	"crfs/internal/disk"
	"crfs/internal/quote"
)

// ErrUnknownOp is from a crfs that is older than the operation.
var ErrUnknownOp = errors.New("its crfs is too old for this; upgrade it")

// ErrFarShortage is the other host's disk.ErrShortage. It says nothing of this host, nor of a disk.
var ErrFarShortage = errors.New("it is short of file descriptors or memory")

// kinds are the causes that errors.Is still finds on the other side. They go by name, as the numbers differ between processors.
var kinds = []struct {
	name  string
	cause error
}{
	{"locked", disk.ErrLocked}, {"full", syscall.ENOSPC}, {"quota", syscall.EDQUOT}, {"io", syscall.EIO}, {"read-only", syscall.EROFS},
	{"denied", fs.ErrPermission}, {"missing", fs.ErrNotExist}, {"unknown", ErrUnknownOp}, {"short", ErrFarShortage},
}

// An Error is a failure on the other host, as it travels.
type Error struct {
	Text string
	Kind string `json:",omitempty"`
}

// Pack returns err in the form that can be part of a reply, or nil.
func Pack(err error) *Error {
	if err == nil {
		return nil
	}
	e := &Error{Text: clip(err.Error())}
	if disk.Shortage(err) {
		err = ErrFarShortage
	}
	for _, kind := range kinds {
		if errors.Is(err, kind.cause) {
			e.Kind = kind.name
			break
		}
	}
	return e
}

// Unpack undoes Pack, also for nil.
func (e *Error) Unpack() error {
	if e == nil {
		return nil
	}
	return e
}

func (e *Error) Error() string { return Printable(e.Text) }

func (e *Error) Unwrap() error {
	for _, kind := range kinds {
		if kind.name == e.Kind {
			return kind.cause
		}
	}
	return nil
}

// Printable makes the other host's text fit for a terminal and a log: short, and on one line.
func Printable(text string) string { return quote.Safe(clip(text)) }

func clip(text string) string {
	const most = 600
	if len(text) > most {
		return text[:most] + "..."
	}
	return text
}

// A LinkError says that a host cannot be reached, or no longer. It wraps nothing, so it never passes for a missing file.
type LinkError struct {
	Text string
	// Refused says that the host answers, and that trying again will hardly help until the owner has acted.
	Refused bool
}

func (e *LinkError) Error() string { return e.Text }
