package mount

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"

	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/place"
	"crfs/cmd/crfs/internal/report"
)

// prepare checks all that can be known without opening the pool, and clears a dead mount.
func prepare(c *config.Config, opts Options, log *slog.Logger) error {
	others := append(place.Disks(c.Listed()...), place.Use{Role: "config", Path: c.Path})
	if err := place.ApartFrom(place.Use{Role: "mount point", Path: opts.MountPoint}, others...); err != nil {
		return err
	}
	if err := clearDead(opts.MountPoint, log); err != nil {
		return err
	}
	switch info, err := os.Stat(opts.MountPoint); {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("the mount point %q does not exist; make it with: %s", opts.MountPoint, report.Command("mkdir", "-p", opts.MountPoint))
	case err != nil:
		return fmt.Errorf("the mount point: %w", err)
	case !info.IsDir():
		return fmt.Errorf("the mount point %q is not a directory", opts.MountPoint)
	}
	return nil
}

func clearDead(path string, log *slog.Logger) error {
	for {
		m, err := mountedAt(path)
		if m == nil {
			return err
		}
		if !isDead(path) {
			return fmt.Errorf("a pool is already mounted at %q (%s); unmount it, or choose another mount point", path, report.Quote(m.Source))
		}
		log.Info("clearing the mount that a dead daemon left", "at", path)
		if err := detach(path, true); err != nil {
			return err
		}
	}
}
