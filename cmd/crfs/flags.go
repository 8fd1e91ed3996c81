package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/setup"
	"crfs/coding"
	"crfs/internal/location"
)

func addCodeFlags(cmd *cobra.Command) *setup.Choice {
	c, flags := new(setup.Choice), cmd.Flags()
	flags.Func("code", "the `CODE`: mscr, clay, rs or mbcr (default: the best for the width and tolerance)", func(name string) error {
		_, err := coding.ParseKind(name)
		c.Code = name
		return err
	})
	flags.Func("tolerate", "survive the loss of `M` disks", positive(&c.Tolerate))
	flags.Func("width", "spread each stripe over `N` disks, or with auto over all that have room, up to 12", func(text string) error {
		if strings.EqualFold(text, "auto") {
			c.Width = config.AutoWidth
		} else if positive(&c.Width)(text) != nil {
			return fmt.Errorf("%q is neither auto nor a whole number of at least 1", text)
		}
		return nil
	})
	flags.Func("helpers", "mbcr: each new disk draws on `D` survivors", positive(&c.Helpers))
	flags.Func("joint", "mbcr: rebuild up to `T` disks jointly", positive(&c.Joint))
	addSurviveFlag(cmd, c)
	offer(cmd, "width", "auto")
	offer(cmd, "code", "mscr", "clay", "rs", "mbcr")
	return c
}

// positive refuses 0, which would otherwise be taken for the default.
func positive(target *int) func(string) error {
	return func(text string) (err error) {
		*target, err = strconv.Atoi(text)
		if err != nil || *target < 1 {
			return fmt.Errorf("%q is not a whole number of at least 1", text)
		}
		return nil
	}
}

func offer(cmd *cobra.Command, flag string, values ...string) {
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp)))
}

func addJSONFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("json", false, "print the result as JSON")
}

// addPathFlag adds a flag whose value is made absolute.
func addPathFlag(cmd *cobra.Command, name, usage string) *string {
	path := new(string)
	cmd.Flags().Func(name, usage, func(given string) error {
		paths, err := absolute(given)
		if err == nil {
			*path = paths[0]
		}
		return err
	})
	return path
}

func addIndexFlag(cmd *cobra.Command) *string {
	index := addPathFlag(cmd, "index", "keep the index in `DIR` (default: under /var/lib/crfs or ~/.local/state/crfs)")
	cobra.CheckErr(cmd.MarkFlagDirname("index"))
	return index
}

// absolute refuses an empty path, which is an unset variable and not the working directory.
func absolute(paths ...string) ([]string, error) {
	if i := slices.IndexFunc(paths, location.IsFar); i >= 0 {
		return nil, usagef("%q is not a path on this host; only a DISK may lie on another", paths[i])
	}
	return absoluteDisks(paths...)
}

// absoluteDisks is absolute for what may lie on other hosts.
func absoluteDisks(paths ...string) (all []string, err error) {
	if slices.Contains(paths, "") {
		return nil, usagef("a path is empty")
	}
	for _, path := range paths {
		if path, err = config.ExpandDisk(path); err != nil {
			return nil, err
		}
		all = append(all, path)
	}
	return all, nil
}

func directories(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
	return nil, cobra.ShellCompDirectiveFilterDirs
}

// needsSubcommand makes a mistyped subcommand an error; cobra would print the help and succeed.
func needsSubcommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return usagef("%q needs a subcommand", cmd.Name())
	}
	var names []string
	for _, sub := range cmd.Commands() {
		names = append(names, sub.Name())
	}
	return usagef("unknown command %q for %q%s", args[0], cmd.CommandPath(), didYouMean(args[0], names, ""))
}

// suggestFlag adds the nearest flag to the error for an unknown one, or for a long one with a single dash.
func suggestFlag(cmd *cobra.Command, err error) error {
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok {
		return err
	}
	var names []string
	cmd.Flags().VisitAll(func(f *pflag.Flag) { names = append(names, f.Name) })
	typed, _, _ := strings.Cut(cmp.Or(unknown.GetSpecifiedShortnames(), unknown.GetSpecifiedName()), "=")
	return fmt.Errorf("%w%s", err, didYouMean(typed, names, "--"))
}

func didYouMean(typed string, names []string, prefix string) string {
	if guess, isNear := config.Nearest(typed, names); isNear {
		return "; did you mean " + prefix + guess + "?"
	}
	return ""
}
