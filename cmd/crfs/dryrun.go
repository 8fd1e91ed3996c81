package main

import (
	"cmp"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/control"
)

// addChangeFlags gives a command that changes the disks or the code its common flags, and returns what runs it.
func addChangeFlags(cmd *cobra.Command, op control.Op) func(control.Request) error {
	file, asJSON, dryRun := addConfigFlag(cmd), addJSONFlag(cmd), new(bool)
	if !op.NeedsMount() {
		file.addKeyFlag(cmd, "key-file")
	}
	if op.Reshapes() {
		cmd.Flags().BoolVar(dryRun, "dry-run", false, "say what it would do to the space and the tolerance, and change nothing")
	}
	return func(req control.Request) error {
		req.Op = cmp.Or(req.Op, op)
		if !*dryRun {
			return change(file, req, *asJSON)
		}
		req.Op, req.Of = control.DryRun, req.Op
		reply, err := request(file, req)
		if err != nil {
			return err
		}
		warn(reply.Warnings...)
		if *asJSON {
			return printJSON(reply.Forecast)
		}
		if err := reply.Forecast.Print(os.Stdout); err != nil {
			return err
		}
		_, err = fmt.Println("Nothing was changed.")
		return err
	}
}
