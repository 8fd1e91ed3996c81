package member

import "crfs/internal/disk"

// A Claimant is a Disk whose Lock does not reach other hosts. It claims its directory before its first change.
type Claimant interface {
	// Claim does so now. With force it takes over from a writer that may still be there.
	Claim(force bool) error
	// Resign lets another host write without force. It takes a bounded time, and no change may follow.
	Resign()
}

// A HeldError says why a member may be read here, and not written.
type HeldError string

func (e HeldError) Error() string { return string(e) }
func (HeldError) Unwrap() error   { return disk.ErrHeld }
