package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/client"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/extract"
	"crfs/cmd/crfs/internal/fstab"
	"crfs/cmd/crfs/internal/place"
	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/secret"
)

func extractCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "extract -c FILE DEST [PATH...]",
		Short: "Copy out all that is readable, without mounting",
		Long: `Copies the whole pool, or the PATHs inside it, to the same places below DEST,
with modes, times, xattrs, links and holes, and as root with owners. It needs
no FUSE, writes nothing to the pool's disks and replaces nothing in DEST.
A snapshot is copied if a PATH names it, as .crfs/snapshots/NAME.

A file with unreadable parts is saved as NAME.crfs-partial, with zeros there,
and is named in the output; the exit code is then 4.`,
		Example: `  crfs extract -c nas.toml /mnt/rescue
  crfs extract -c nas.toml /mnt/rescue photos/2024 taxes.ods`,
		Args: cobra.MinimumNArgs(1), ValidArgsFunction: directories,
	}
	file := addPoolFlags(cmd)
	disputed := cmd.Flags().Bool("disputed", false, "also read files whose disks contradict each other; take the wrong disk out first")
	older := cmd.Flags().Bool("older", false, "read the files as the disks have them that missed the last changes")
	unsettled := cmd.Flags().Bool("unsettled", false, "read the files as a fast disk has them that the pool has gone on without")
	cmd.MarkFlagsMutuallyExclusive("older", "unsettled")
	force := cmd.Flags().Bool("force", false, "use DEST even if the disk that belongs there is not mounted")
	cmd.RunE = action(func(args []string) error {
		dest, err := absolute(args[0])
		if err != nil {
			return err
		}
		c, err := file.load()
		if err != nil {
			return err
		}
		if err := place.Outside(place.Use{Role: "destination", Path: dest[0]}, place.Disks(c.Listed()...)...); err != nil {
			return err
		}
		if _, err := fstab.Vet(dest, *force); err != nil { // its warnings concern members only
			return err
		}
		if place.InMemory(dest[0]) {
			warn(fmt.Sprintf("the destination %q lies in memory, and is empty after the next boot", dest[0]))
		}
		req := control.Request{Op: control.Extract, Paths: args[1:], Dest: dest[0], Disputed: *disputed, Older: *older, Unsettled: *unsettled}
		return unreadableIfUnavailable(extractTo(req, extractBounds(c, *force), c, file.secrets()))
	})
	return cmd
}

// extractBounds lists what is refused as a destination, and so is for a folder below one.
func extractBounds(c *config.Config, force bool) extract.Bounds {
	bounds := extract.Bounds{Disks: place.Disks(c.Listed()...)}
	for _, m := range place.Pools() {
		if m.Config == c.Path {
			bounds.Others = append(bounds.Others, place.Use{Role: "mount point", Path: m.MountPoint})
		}
	}
	for _, line := range fstab.Lines() {
		if !force && fstab.Unmounted(line.Target) != nil {
			bounds.Others = append(bounds.Others, place.Use{Role: "bare mount point", Path: line.Target})
		}
	}
	return bounds
}

func extractTo(req control.Request, bounds extract.Bounds, c *config.Config, secrets *secret.Source) error {
	dest := req.Dest
	out := extract.NewWriter(dest, bounds, func(path, problem string) {
		display.Clear()
		fmt.Printf("%s: %s\n", report.Quote(path), report.Safe(problem))
	})
	work := report.Work{Kind: "extract"}
	reply, err := client.Do(interruptible(), c, req, secrets, func(news control.Reply) error {
		if news.Item.Step == extract.Begin {
			work.Total = news.Item.Length
		}
		work.Done = out.Written
		display.Show(work)
		return out.Write(news.Item)
	})
	display.Clear()
	if err := errors.Join(err, out.Close()); err != nil {
		return err
	}
	if count := reply.Status.Snapshots.Count; count > 0 && len(req.Paths) == 0 {
		fmt.Printf("Not copied: %s. To copy one, give the PATH .crfs/snapshots/NAME.\n", report.Count(int64(count), "snapshot"))
	}
	return printExtracted(out.Summary, dest)
}

func printExtracted(s extract.Summary, dest string) error {
	fmt.Printf("Saved %s (%s) to %s.\n", report.Count(s.Entries, "item"), report.Bytes(s.Bytes), report.Quote(dest))
	if s.Kept > 0 {
		fmt.Printf("There already, and the same: %s.\n", report.Count(s.Kept, "item"))
	}
	if s.Bare > 0 {
		fmt.Printf("The destination did not take all attributes of %s.\n", report.Count(s.Bare, "item"))
	}
	if s.Opener > 0 {
		fmt.Printf("More open than in the pool: %s; the first are named above.\n", report.Count(s.Opener, "folder"))
	}
	if s.Failed > 0 {
		fmt.Printf("Not saved whole: %s.\n", report.Count(s.Failed, "item"))
	}
	switch {
	case s.Damaged > 0:
		fmt.Printf("Damaged: %s, named above.\n", report.Count(s.Damaged, "item"))
		return verdict(report.Damaged)
	case s.Failed > 0:
		return errors.New("not everything was saved")
	}
	return nil
}
