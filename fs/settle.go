package fs

import "context"

// Settle is the store's, for the files of this filesystem.
func (f *FS) Settle(ctx context.Context, why error) (more bool, err error) {
	return f.store.Settle(ctx, owners{f}, why)
}

// Tidied counts the times that the background work has found the disks awake, and has done all that it needs them for.
// In a serial run that work is the caller's, and each call counts.
func (f *FS) Tidied() uint64 { return f.reclaimer.Tidied() }
