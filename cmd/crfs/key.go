package main

import (
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/keys"
	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/secret"
)

func keyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "key list|add|remove|change",
		Short: "List and change the secrets that open an encrypted pool",
		Long: `A pool has up to 16 keys, each a passphrase or a key file. Changing them rewrites
no data, and works whether the pool is mounted or not.

Passphrases are asked for without echo. If standard input is not a terminal,
each is read from it as one line: first the one that opens the pool, unless the
config's key_file does, and then the new one.`,
		Example: `  crfs key add -c nas.toml /root/nas.key
  crfs key remove -c nas.toml 1`,
		RunE: needsSubcommand,
	}
	cmd.AddCommand(keyListCommand(), keyAddCommand(), keyRemoveCommand(), keyChangeCommand())
	return cmd
}

// keyAction gives a subcommand its config, and the pool's keys as they are.
func keyAction(cmd *cobra.Command, file *configFlag, body func(e *keys.Editor, args []string) error) *cobra.Command {
	cmd.RunE = action(func(args []string) error {
		c, err := file.load()
		if err != nil {
			return err
		}
		e, err := keys.Open(interruptible(), c, file.secrets())
		if err != nil {
			return err
		}
		return body(e, args)
	})
	return cmd
}

func keyListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list -c FILE [--json]",
		Short:   "List the keys; this needs no secret",
		Example: "  crfs key list -c nas.toml",
		Args:    cobra.NoArgs, ValidArgsFunction: cobra.NoFileCompletions,
	}
	asJSON := addJSONFlag(cmd)
	return keyAction(cmd, addConfigFlag(cmd), func(e *keys.Editor, _ []string) error {
		if *asJSON {
			return printJSON(e.List())
		}
		fmt.Print(e.List())
		return nil
	})
}

func keyAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add -c FILE [KEYFILE]",
		Short: "Add a passphrase, or the key in the given file or pipe",
		Example: `  crfs key add -c nas.toml
  crfs key add -c nas.toml /root/nas.key`,
		Args: cobra.MaximumNArgs(1),
	}
	path := addPathFlag(cmd, "key-file", "the same as giving `KEYFILE`")
	file := addConfigFlag(cmd)
	file.addKeyFlag(cmd, "open-with")
	return keyAction(cmd, file, func(e *keys.Editor, args []string) error {
		paths, err := absolute(args...)
		if err != nil {
			return err
		} else if len(paths) > 0 && *path != "" {
			return usagef("give the new key file once")
		} else if len(paths) > 0 {
			*path = paths[0]
		}
		lasting := *path != "" && secret.Lasting(*path)
		id, err := e.Add(*path)
		if err != nil {
			return err
		}
		fmt.Printf("Added key %d.\n", id)
		if lasting && e.Config.KeyFile == "" {
			fmt.Printf("To mount without a passphrase, set key_file in %s to %s.\n", report.Quote(e.Config.Path), report.Quote(*path))
		}
		return nil
	})
}

const oldCopies = "A copy of a disk from before now, or a disk that is absent, still opens with the old secret, and alone with no other: " +
	"keep it until every disk is back. A backup keeps its secret until crfs backup key."

func keyRemoveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "remove -c FILE ID",
		Short: "Remove a key, by its number in crfs key list",
		Long: `It takes one of the secrets that stay, so that you cannot lock yourself out:
the config's key_file, --key-file or a passphrase. The last key cannot be removed.`,
		Example: "  crfs key remove -c nas.toml 1",
		Args:    cobra.ExactArgs(1), ValidArgsFunction: cobra.NoFileCompletions,
	}
	staying := addPathFlag(cmd, "key-file", "a key `FILE` that stays; it takes the place of a key_file that is removed or lost")
	force := cmd.Flags().Bool("force", false, "accept a key from a pipe, or from a file in memory, as the one that stays")
	return keyAction(cmd, addConfigFlag(cmd), func(e *keys.Editor, args []string) error {
		id, err := strconv.Atoi(args[0])
		if err != nil {
			return usagef("%q is not a key's number; crfs key list shows them", args[0])
		}
		if err := e.Remove(id, *staying, *force); err != nil {
			return err
		}
		fmt.Printf("Removed key %d. %s\n", id, oldCopies)
		return nil
	})
}

func keyChangeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "change -c FILE",
		Short:   "Replace a passphrase with a new one, in one step",
		Example: "  crfs key change -c nas.toml",
		Args:    cobra.NoArgs, ValidArgsFunction: cobra.NoFileCompletions,
	}
	return keyAction(cmd, addConfigFlag(cmd), func(e *keys.Editor, _ []string) error {
		id, err := e.Change()
		if err == nil {
			fmt.Printf("The new passphrase is key %d. %s\n", id, oldCopies)
		}
		return err
	})
}
