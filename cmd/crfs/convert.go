package main

import (
	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/control"
)

func convertCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "convert -c FILE [flags]",
		Short: "Change the code, width or tolerance while in use",
		Long: `Re-encodes every stripe, and waits until that is done. It checks first that it
can finish. The tolerance stays unless it is given, or the code is mscr; the
code and the width default as for init. With no flag, it finishes a conversion
that was interrupted.`,
		Example: `  crfs convert -c nas.toml --tolerate 2
  crfs convert -c nas.toml --code clay --width 6`,
		Args: cobra.NoArgs, ValidArgsFunction: cobra.NoFileCompletions,
	}
	run, choice := addChangeFlags(cmd, control.Convert), addCodeFlags(cmd)
	cmd.RunE = action(func([]string) error { return run(control.Request{Code: *choice}) })
	return cmd
}
