package plug

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/coreos/go-systemd/v22/unit"
	"golang.org/x/sys/unix"

	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/fstab"
	"crfs/cmd/crfs/internal/place"
	"crfs/internal/location"
)

const (
	lockFile  = "/run/crfs-plug.lock"
	generated = "/run/systemd/generator/"
	// systemdsTurn is how long systemd has to unmount a pulled disk by itself.
	systemdsTurn = 3 * time.Second
)

// Changed deals with block devices that have gone, and those that have come. It goes by the configs and by
// fstab as they are now, so a new pool or disk needs no reboot.
func Changed(come []string, log *slog.Logger) error {
	paths := place.RealAll(poolDirs())
	err := clearDead(paths, log)
	for _, device := range come {
		for _, path := range paths {
			err = errors.Join(err, mountFor(path, device, log))
		}
	}
	return err
}

func mountFor(path, device string, log *slog.Logger) error {
	h := thisHost().resolved()
	for _, point := range h.toMount(path, device) {
		log.Info("mounting a pool's disk", "device", device, "at", point)
		if err := mount(point, h.lines[0].From); err != nil {
			return err
		}
	}
	return nil
}

// poolDirs returns the disks and spares of every pool that is mounted, or set up to be.
func poolDirs() (dirs []string) {
	var configs []string
	entries, _ := os.ReadDir(config.SystemDir) // most hosts have no such folder
	for _, entry := range entries {
		if strings.HasSuffix(entry.Name(), ".toml") {
			configs = append(configs, config.SystemDir+"/"+entry.Name())
		}
	}
	for _, line := range fstab.Lines() {
		if line.IsPool() {
			configs = append(configs, line.Source)
		}
	}
	for _, pool := range place.Pools() {
		configs = append(configs, pool.Config)
	}
	slices.Sort(configs)
	for _, path := range slices.Compact(configs) {
		// A config that does not load costs the others nothing, and its own pool reports it.
		if c, err := config.Load(path); err == nil {
			dirs = append(dirs, location.Local(c.Listed())...)
		}
	}
	return dirs
}

// clearDead takes away the dead mounts that systemd has left, as a program had a file open there.
func clearDead(paths []string, log *slog.Logger) error {
	next := func() string {
		h := thisHost().resolved()
		for _, path := range paths {
			if dead := h.deadUnder(path); len(dead) > 0 {
				return dead[0]
			}
		}
		return ""
	}
	if next() == "" {
		return nil
	}
	time.Sleep(systemdsTurn)
	// Between the look and the unmount, no other event may clear that point and mount a disk there.
	lock, err := os.OpenFile(lockFile, os.O_CREATE|os.O_RDONLY, 0o600)
	if err != nil {
		return err
	}
	defer lock.Close() //nolint:errcheck // nothing is written
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return fmt.Errorf("lock %s: %w", lockFile, err)
	}
	for point := next(); point != ""; point = next() {
		log.Info("clearing the mount of a disk that has gone", "at", point)
		if err := unix.Unmount(point, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW); err != nil && next() == point {
			return fmt.Errorf("clear the dead mount at %q: %w", point, err)
		}
	}
	return nil
}

// mount leaves the work to systemd, which checks the filesystem first and knows when to unmount it.
func mount(point, fstabPath string) error {
	name := unit.UnitNamePathEscape(point) + ".mount"
	if isOlder(generated+name, fstabPath) {
		if err := systemctl("daemon-reload"); err != nil {
			return err
		}
	}
	// systemd may not have seen yet that the old mount is gone, and then finds nothing to do.
	for range 3 {
		if err := systemctl("start", "--", name); err != nil || Mounted(point) {
			return err
		}
		time.Sleep(time.Second)
	}
	return fmt.Errorf("systemd has started %s, and yet nothing is mounted at %q", name, point)
}

// isOlder counts a missing file as older than any.
func isOlder(path, than string) bool {
	a, errA := os.Stat(path)
	b, errB := os.Stat(than)
	return errB == nil && (errA != nil || a.ModTime().Before(b.ModTime()))
}

func systemctl(args ...string) error {
	if output, err := exec.Command("systemctl", args...).CombinedOutput(); err != nil {
		return fmt.Errorf("systemctl %s: %w: %s", strings.Join(args, " "), err, strings.TrimSpace(string(output)))
	}
	return nil
}
