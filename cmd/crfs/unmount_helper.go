package main

import (
	"errors"
	"log/slog"
	"os"
	"os/exec"

	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/mount"
)

// unmountHelperCommand is what umount(8) runs. The kernel does not wait for a FUSE daemon, so
// without it a shutdown could unmount the members while the last commit is on its way.
func unmountHelperCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "umount.fuse.crfs MOUNTPOINT",
		Short:   "Unmount a pool for umount(8), and wait until all is durable",
		Example: "  umount /mnt/nas",
		Args:    cobra.ExactArgs(1),
	}
	flags := cmd.Flags()
	lazy := flags.BoolP("lazy", "l", false, "detach now, and do not wait")
	flags.BoolP("force", "f", false, "as for umount")
	flags.BoolP("no-mtab", "n", false, "as for umount")
	flags.BoolP("read-only", "r", false, "as for umount")
	flags.BoolP("verbose", "v", false, "as for umount")
	flags.StringP("types", "t", "", "as for umount")
	flags.StringP("namespace", "N", "", "as for umount")
	cmd.RunE = action(func(args []string) error {
		paths, err := absolute(args...)
		if err != nil {
			return err
		}
		if err := ensurePath(); err != nil {
			return err
		}
		if *lazy {
			return runUmount()
		}
		return mount.Around(interruptible(), paths[0], logFrom(slog.LevelWarn), runUmount)
	})
	return cmd
}

// runUmount repeats the call that led here, without the helper.
func runUmount() error {
	args := []string{"--internal-only"}
	if os.Geteuid() == 0 { // a dead mount cannot be looked at; umount takes this flag from root alone
		args = append(args, "--no-canonicalize")
	}
	umount := exec.Command("umount", append(args, os.Args[1:]...)...)
	umount.Stdout, umount.Stderr = os.Stdout, os.Stderr
	err := umount.Run()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() > 0 {
		return told(exit.ExitCode())
	}
	return err
}
