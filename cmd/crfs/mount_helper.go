package main

import (
	"os"
	"strings"

	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/mount"
)

// mountHelperCommand is what mount(8) runs for the types crfs and fuse.crfs.
func mountHelperCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mount.crfs CONFIG MOUNTPOINT [-o OPTIONS]",
		Short: "Mount a pool for mount(8) and fstab",
		Long: `Waits up to disk_wait for late disks, then mounts the pool in the background.
It takes allow_other, allow_suid, allow_dev and force, the generic options of
mount(8), such as ro, noexec, sync, user and remount, and those for systemd.`,
		Example: "  mount -t crfs -o allow_other /etc/crfs/nas.toml /mnt/nas",
		Args:    cobra.ExactArgs(2),
	}
	flags := cmd.Flags()
	options := flags.StringArrayP("options", "o", nil, "comma-separated mount `OPTIONS`")
	sloppy := flags.BoolP("sloppy", "s", false, "skip unknown options")
	fake := flags.BoolP("fake", "f", false, "check the options, and mount nothing")
	flags.BoolP("no-mtab", "n", false, "ignored")
	flags.BoolP("verbose", "v", false, "ignored")
	flags.StringP("type", "t", "", "ignored")
	cmd.RunE = action(func(args []string) error {
		opts := mount.Options{Boot: true}
		if err := opts.ApplyFstab(strings.Join(*options, ","), *sloppy); err != nil {
			return err
		}
		if opts.Remount && !*fake { // the config may be gone by now, as at a shutdown
			return remount(opts, args[1])
		}
		if err := locate(&opts, args[0], args[1]); err != nil || *fake {
			return err
		}
		if err := ensurePath(); err != nil {
			return err
		}
		return mount.Start(interruptible(), opts, os.Stderr)
	})
	return cmd
}

func remount(opts mount.Options, mountPoint string) error {
	paths, err := absolute(mountPoint)
	if err != nil {
		return err
	}
	opts.MountPoint = paths[0]
	return mount.Remount(interruptible(), opts)
}

// ensurePath is for the helpers, to which mount(8) may pass no PATH.
func ensurePath() error {
	if os.Getenv("PATH") != "" {
		return nil
	}
	return os.Setenv("PATH", "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin")
}
