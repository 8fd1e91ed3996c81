// Package errs holds the errors that several parts of the store return, and that callers tell apart.
package errs

import "errors"

// The store exports the first four under the same meaning.
var (
	ErrReadOnly   = errors.New("the pool is read-only")
	ErrNoSpace    = errors.New("the pool is full")
	ErrUnreadable = errors.New("too few shards are readable")
	ErrTooFew     = errors.New("too few disks")
	ErrClosed     = errors.New("the pool is closed")
)
