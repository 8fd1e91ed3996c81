package main

import (
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"crfs/cmd/crfs/internal/serve"
	"crfs/internal/remote"
)

func serveCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "serve [DIR...]",
		Short: "Be the far end of ssh:// disks",
		Long: `The host that mounts a pool runs this through ssh, and talks to it on its
standard input and output. It opens no port, and ends with the connection.

With DIRs it reaches nothing outside them, which suits a forced command in
authorized_keys.`,
		Example: "  crfs serve /mnt/disk1 /mnt/disk2", ValidArgsFunction: directories,
		RunE: action(func(args []string) error {
			dirs, err := absolute(args...)
			if err != nil {
				return err
			}
			if term.IsTerminal(int(os.Stdin.Fd())) {
				return usagef("crfs serve is run by the host that mounts, through ssh; there, name a disk as ssh://HOST/PATH")
			}
			// A lost link must end it in order, after the calls that are under way.
			signal.Ignore(syscall.SIGPIPE, syscall.SIGHUP)
			remote.WidenPipes(os.Stdin, os.Stdout)
			return serve.New(buildVersion(), dirs).Serve(os.Stdin, os.Stdout)
		}),
	}
}
