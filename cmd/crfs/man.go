package main

import (
	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/manual"
)

func manCommand() *cobra.Command {
	return &cobra.Command{
		Use: "man DIR", Hidden: true, Short: "Write the man pages into DIR",
		Example: "  crfs man /usr/local/share/man/man1",
		Args:    cobra.ExactArgs(1),
		RunE: action(func(args []string) error {
			return manual.Write(args[0], buildVersion(), rootCommand(), mountHelperCommand(), generatorCommand())
		}),
	}
}
