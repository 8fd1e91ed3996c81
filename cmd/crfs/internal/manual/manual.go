// Package manual writes the man pages, from the commands' help and the reference of the config file.
package manual

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/cpuguy83/go-md2man/v2/md2man"
	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"

	"crfs/docs"
)

// Write puts into dir the pages of root and its commands, of the helpers that the system runs, and of the config file.
func Write(dir, version string, root *cobra.Command, helpers ...*cobra.Command) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	for _, cmd := range append(helpers, root) {
		escapeMarkdown(cmd)
		header := &doc.GenManHeader{Section: "8", Source: "crfs " + version, Manual: "crfs"}
		if cmd == root {
			header.Section, root.Long = "1", root.Long+commandList(root)+files
		}
		cmd.DisableAutoGenTag = true
		if err := doc.GenManTree(cmd, header, dir); err != nil {
			return err
		}
	}
	title := fmt.Sprintf("%% CRFS.TOML 5 \"\" \"crfs %s\" crfs\n# NAME\ncrfs.toml - the config file of a crfs pool\n\n# DESCRIPTION\n", version)
	page := title + forMan(docs.Config) + "\n# SEE ALSO\n**crfs**(1), **mount.crfs**(8), and the manual in /usr/share/doc/crfs\n"
	return os.WriteFile(filepath.Join(dir, "crfs.toml.5"), md2man.Render([]byte(page)), 0o644)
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

func commandList(root *cobra.Command) string {
	text := "\n\n# COMMANDS\nEach has a page of its own, such as **crfs-disk-add**(1).\n"
	for _, group := range root.Groups() {
		text += "\n### " + strings.TrimSuffix(group.Title, ":") + "\n"
		for _, cmd := range root.Commands() {
			if cmd.GroupID == group.ID {
				text += describe(cmd)
			}
		}
	}
	return text
}

func describe(cmd *cobra.Command) (text string) {
	if !cmd.HasAvailableSubCommands() {
		return fmt.Sprintf("\n**%s**\n: %s.\n", cmd.CommandPath(), cmd.Short)
	}
	for _, sub := range cmd.Commands() {
		text += describe(sub)
	}
	return text
}

const files = `
# FILES

*/etc/crfs/NAME.toml*, *~/.config/crfs/NAME.toml*
: A pool's config; see **crfs.toml**(5). The unit crfs@NAME mounts the first at */mnt/NAME*.

*/var/lib/crfs/ID*, *~/.local/state/crfs/ID*
: The index, a cache that the disks can rebuild. Beside it lie the recent events, and *crfs.log* of a mount in the background.

*DISK/crfs.label*
: Says which pool a disk belongs to. Change nothing on a disk by hand.

*/run/crfs-control-0*, */tmp/crfs-control-UID*
: The sockets through which commands reach a mounted pool.

# ENVIRONMENT

**CRFS_CONFIG**
: The config, when **-c** is not given.

**TMPDIR**
: Where a command that cannot use the index keeps a temporary one.
`

var (
	link    = regexp.MustCompile(`\[([^\]]+)\]\([^)]+\)`)
	divider = regexp.MustCompile(`^\|[-| ]+$`)
)

// forMan drops a page's title and links, and turns its tables, which no terminal is wide enough for, into lists.
func forMan(markdown string) string {
	_, body, _ := strings.Cut(link.ReplaceAllString(markdown, "$1"), "\n")
	var out strings.Builder
	var headings []string
	for line := range strings.Lines(body) {
		switch row := strings.TrimSpace(line); {
		case strings.HasPrefix(line, "## "):
			out.WriteString(strings.ToUpper(line[1:]))
		case !strings.HasPrefix(line, "|"):
			headings = nil
			out.WriteString(line)
		case headings == nil:
			headings = cells(row)
		case !divider.MatchString(row):
			out.WriteString(listItem(headings, cells(row)))
		}
	}
	return out.String()
}

func cells(row string) []string {
	list := strings.Split(strings.ReplaceAll(strings.Trim(row, "|"), `\|`, "\x00"), "|")
	for i, cell := range list {
		list[i] = strings.ReplaceAll(strings.TrimSpace(cell), "\x00", "|")
	}
	return list
}

// listItem has the last cell as its text, followed by those between under their headings.
func listItem(headings, row []string) string {
	text := strings.TrimSuffix(row[len(row)-1], ".") + "."
	for i := 1; i < min(len(row), len(headings))-1; i++ {
		if row[i] != "" {
			text += " " + headings[i] + ": " + row[i] + "."
		}
	}
	return row[0] + "\n: " + text + "\n\n"
}
