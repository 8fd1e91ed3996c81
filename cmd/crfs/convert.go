package main

import (
	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/control"
)

func convertCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "convert -c FILE [flags]",
		Short: "Change the code, width or tolerance while in use",
		Long: `Says what the change will do to the space, checks that it can finish, re-encodes
the stripes, and waits until that is done. The tolerance stays unless it is
given, or the code is mscr. A fixed width stays fixed, over all the disks unless
it is given, until --width auto. With no flag, it finishes a conversion that was
interrupted, and all that the folders' settings still ask for.

--survive-domain also rewrites the stripes that have too many shards in one
domain. It stays in force until --survive-domain=false.`,
		Example: `  crfs convert -c nas.toml --tolerate 2 --dry-run
  crfs convert -c nas.toml --width auto`,
		Args: cobra.NoArgs, ValidArgsFunction: cobra.NoFileCompletions,
	}
	run, choice := addChangeFlags(cmd, control.Convert), addCodeFlags(cmd)
	cmd.RunE = action(func([]string) error {
		req := control.Request{Code: *choice}
		if choice.SurviveDomain != 0 {
			req.Op = control.ConvertDomains
		}
		return run(req)
	})
	return cmd
}
