package main

import (
	"errors"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

func manCommand() *cobra.Command {
	return &cobra.Command{
		Use: "man DIR", Hidden: true, Short: "Write the man pages into DIR",
		Example: "  crfs man /usr/local/share/man/man1",
		Args:    cobra.ExactArgs(1),
		RunE: action(func(args []string) error {
			if err := os.MkdirAll(args[0], 0o755); err != nil {
				return err
			}
			return errors.Join(writePages(rootCommand(), "1", args[0]), writePages(mountHelperCommand(), "8", args[0]))
		}),
	}
}

func writePages(root *cobra.Command, section, dir string) error {
	escapeMarkdown(root)
	root.DisableAutoGenTag = true
	return doc.GenManTree(root, &doc.GenManHeader{Section: section, Source: "crfs " + buildVersion(), Manual: "crfs"}, dir)
}

// escapeMarkdown keeps the generator, which reads help as Markdown, from eating its punctuation.
func escapeMarkdown(cmd *cobra.Command) {
	if cmd.Parent() == nil || cmd.Parent().Name() != "completion" {
		cmd.Long = strings.NewReplacer("*", `\*`, "_", `\_`).Replace(cmd.Long)
	}
	for _, sub := range cmd.Commands() {
		escapeMarkdown(sub)
	}
}
