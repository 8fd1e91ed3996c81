package main

import (
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/mount"
)

func mountCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mount -c FILE [flags] MOUNTPOINT",
		Short: "Serve the pool, with the repair daemon inside",
		Long: `Runs until the pool is unmounted, or until SIGTERM or Ctrl-C unmounts it.
With --daemon it returns once the mount answers, and the log goes to crfs.log
in the index's directory. A mount that comes up degraded warns and succeeds.`,
		Example: `  crfs mount -c nas.toml --daemon /mnt/nas
  crfs mount -c nas.toml --read-only /mnt/rescue
  pass show nas | crfs mount -c nas.toml --daemon --key-file /dev/stdin /mnt/nas`,
		Args: cobra.ExactArgs(1), ValidArgsFunction: directories,
	}
	var opts mount.Options
	file, flags := addPoolFlags(cmd), cmd.Flags()
	background := flags.Bool("daemon", false, "go into the background once mounted")
	flags.BoolVar(&opts.ReadOnly, "read-only", false, "write nothing to the disks")
	flags.BoolVar(&opts.AllowOther, "allow-other", false, "let other users in; file permissions still hold")
	flags.BoolVar(&opts.Force, "force", false, "write without a majority of the disks, and give up changes that only absent ones hold; those must never be used apart. Also takes a bucket over from another host")
	flags.FuncP("options", "o", "comma-separated `OPTIONS` as in fstab, such as noexec or remount,ro", func(list string) error { return opts.ApplyFstab(list, false) })
	cmd.RunE = action(func(args []string) error {
		if opts.ReadOnly && opts.Force {
			return usagef("--force is for writing, so it does not go with --read-only")
		}
		if err := locate(&opts, file.value, args[0]); err != nil {
			return err
		}
		opts.Key = file.key
		if opts.Remount {
			return mount.Remount(interruptible(), opts)
		}
		if *background {
			return mount.Start(interruptible(), opts, os.Stderr)
		}
		startProfiling()
		return mount.Serve(opts, logFrom(slog.LevelInfo))
	})
	return cmd
}

func locate(opts *mount.Options, file, mountPoint string) error {
	paths, err := absolute(mountPoint)
	if err != nil {
		return err
	}
	opts.MountPoint = paths[0]
	opts.Config, err = findConfig(file)
	return err
}

func daemonCommand() *cobra.Command {
	return &cobra.Command{
		Use: mount.BackgroundCommand, Hidden: true,
		Short: "Be the daemon of crfs mount --daemon", Example: "  crfs mount -c nas.toml --daemon /mnt/nas",
		RunE: action(func([]string) error {
			startProfiling()
			return mount.ServeInBackground()
		}),
	}
}
