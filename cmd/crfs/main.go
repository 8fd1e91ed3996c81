// Command crfs creates, mounts and looks after erasure-coded pools of disks.
package main

import (
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
)

func main() {
	tuneMemory()
	os.Exit(run(commandFor(filepath.Base(os.Args[0]))))
}

func commandFor(program string) *cobra.Command {
	switch program {
	case "mount.crfs", "mount.fuse.crfs":
		return mountHelperCommand()
	case "umount.fuse.crfs":
		return unmountHelperCommand()
	case "crfs-generator":
		return generatorCommand()
	}
	return rootCommand()
}

func rootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use:   "crfs",
		Short: "An erasure-coded filesystem for a pile of disks",
		Long: `crfs spreads files over several disks so that a chosen number of them may fail.
It checks every block that it reads, and rebuilds a replaced disk by itself.

Exit codes: 0 done or healthy, 1 failed, 2 wrong usage, 3 degraded with all
data readable, 4 some data unreadable.`,
		Example: `  crfs demo
  crfs init -c nas.toml /mnt/disk1 /mnt/disk2 /mnt/disk3 /mnt/disk4
  crfs mount -c nas.toml --daemon /mnt/nas
  crfs status -c nas.toml`,
		Version: buildVersion(),
	}
	group(root, "Set up:", demoCommand(), planCommand(), initCommand(), ingestCommand(), serveCommand())
	group(root, "Use:", mountCommand(), unmountCommand(), statusCommand(), usageCommand(), snapshotCommand(), backupCommand(), settleCommand(), reloadCommand(), alertCommand())
	group(root, "Mend:", repairCommand(), scrubCommand(), pauseCommand(), resumeCommand(), fsckCommand(), importCommand(), extractCommand())
	group(root, "Change:", diskCommand(), folderCommand(), convertCommand(), rebalanceCommand(), keyCommand(), upgradeCommand())
	root.AddCommand(versionCommand(), manCommand(), daemonCommand(), plugCommand())
	addBuiltIns(root)
	return root
}

func group(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, cmd := range commands {
		cmd.GroupID = title
		root.AddCommand(cmd)
	}
}

// addBuiltIns adds cobra's own commands, with the examples that they lack.
func addBuiltIns(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "help":
			cmd.Example = "  crfs help disk replace"
		case "completion":
			cmd.Example = "  source <(crfs completion bash)"
			for _, shell := range cmd.Commands() {
				shell.Example = "  crfs completion " + shell.Name() + " > FILE"
			}
		}
	}
}
