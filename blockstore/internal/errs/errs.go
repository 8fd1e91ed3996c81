// Package errs holds the errors that several parts of the store return, and that callers tell apart.
package errs

import "errors"

// The store exports the first five under the same meaning.
var (
	ErrReadOnly   = errors.New("the pool is read-only")
	ErrNoSpace    = errors.New("the pool is full")
	ErrUnreadable = errors.New("too few shards are readable")
	ErrTooFew     = errors.New("too few disks")
	ErrOlderTree  = errors.New("it holds an older tree of files, which is kept")
	ErrClosed     = errors.New("the pool is closed")
	// ErrUnled goes with an ErrReadOnly that ends once the hard disks of a resting pool take commits again.
	ErrUnled = errors.New("the fast disks take no commits")
	// ErrBusy never leaves the store: the change is tried again after background work.
	ErrBusy = errors.New("the change must wait")
)
