package main

import (
	"fmt"
	"os"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/setup"
)

func planCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "plan [flags] DISK-or-SIZE...",
		Short: "Compare the codes for your disks",
		Long: `Shows each code's usable space, the losses that it survives and what a rebuild
reads, and marks the one that init would choose with the same flags. A disk is
a directory, or a size such as 4TB or 500GiB. Nothing is written.`,
		Example: `  crfs plan 4TB 4TB 4TB 2TB 2TB 1TB
  crfs plan --tolerate 1 /mnt/disk1 /mnt/disk2 /mnt/disk3`,
		Args: cobra.MinimumNArgs(1), ValidArgsFunction: directories,
	}
	choice, asJSON := addCodeFlags(cmd), addJSONFlag(cmd)
	cmd.RunE = action(func(args []string) error {
		plan, err := setup.NewPlan(args, *choice)
		if err != nil {
			return err
		} else if *asJSON {
			return printJSON(plan)
		}
		return printPlan(plan)
	})
	return cmd
}

func printPlan(plan setup.Plan) error {
	out := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintf(out, "%d disks with %s free\n\n", plan.Disks, report.Bytes(plan.Free))
	fmt.Fprintln(out, "  CODE\tUSABLE\tSURVIVES\tREADS 1\tREADS 2\tINIT WITH")
	for _, o := range plan.Options {
		mark, two := " ", "-"
		if o.Default {
			mark = "*"
		}
		if o.ReadsTwo > 0 {
			two = fmt.Sprintf("%.2f", o.ReadsTwo)
		}
		fmt.Fprintf(out, "%s %s\t%s\t%s\t%.2f\t%s\t%s\n", mark, o.Name, report.Bytes(o.Usable),
			report.Count(int64(o.Tolerate), "disk"), o.ReadsOne, two, report.Command(o.Flags...))
	}
	fmt.Fprintln(out, "\n* is what crfs init would choose.")
	fmt.Fprintln(out, "READS are the bytes read for each byte rebuilt, when 1 disk or 2 at once are replaced.")
	return out.Flush()
}
