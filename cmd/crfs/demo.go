package main

import (
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/demo"
)

func demoCommand() *cobra.Command {
	var hosts bool
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "See a pool lose disks and rebuild them",
		Long: `On six temporary directories: writes files, loses and rebuilds one disk, pulls
two during a copy, rebuilds those in one pass and then in two, and reads it all
again from half of the disks.
It checks each claim, takes about 300 MiB in $TMPDIR, and cleans up.

With --hosts it shows how hosts rebuild two disks between them, and the bytes
of each phase. That needs no ssh.`,
		Example: "  crfs demo\n  crfs demo --hosts",
		Args:    cobra.NoArgs, ValidArgsFunction: cobra.NoFileCompletions,
		RunE: action(func([]string) error {
			// Piped into head, it must live to clean up, however often it writes.
			signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
			if hosts {
				return demo.RunOnHosts(interruptible(), os.Stdout)
			}
			return demo.Run(interruptible(), os.Stdout)
		}),
	}
	cmd.Flags().BoolVar(&hosts, "hosts", false, "show a rebuild on eight hosts, each a local crfs serve")
	return cmd
}
