package main

import (
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/setup"
	"crfs/internal/placement"
)

func addSurviveFlag(cmd *cobra.Command, choice *setup.Choice) {
	cmd.Flags().BoolFunc("survive-domain", "survive the loss of any one host or enclosure, with all its disks", func(text string) error {
		on, err := strconv.ParseBool(text)
		if err != nil {
			return fmt.Errorf("%q is neither true nor false", text)
		}
		choice.SurviveDomain = setup.Off
		if on {
			choice.SurviveDomain = setup.On
		}
		return nil
	})
}

func addDomainFlag(cmd *cobra.Command) *[]setup.Enclosure {
	all := new([]setup.Enclosure)
	cmd.Flags().Func("domain", "name an enclosure and its disks, as `NAME=DISK,DISK`; may be repeated", func(text string) error {
		e, err := setup.ParseEnclosure(text)
		*all = append(*all, e)
		return err
	})
	return all
}

func diskSetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set -c FILE DISK --domain NAME",
		Short: "Say which enclosure a disk is in",
		Long: `DISK is a member's path, or its id from status --json. An empty NAME says that it
is in none. In a pool that is to survive the loss of a domain, this rewrites the
stripes that have too many shards in one, and waits until that is done.`,
		Example: "  crfs disk set -c nas.toml /mnt/disk5 --domain usb2",
		Args:    cobra.ExactArgs(1), ValidArgsFunction: directories,
	}
	run, req := addChangeFlags(cmd, control.SetDisk), control.Request{}
	cmd.Flags().Func("domain", "the `NAME` of its enclosure", func(name string) error {
		req.Enclosure = name
		if name == "" {
			return nil
		}
		return placement.CheckEnclosure(name)
	})
	cmd.Flags().BoolVar(&req.Force, "force", false, "though the pool could then not start without some domain")
	cmd.RunE = action(func(args []string) error {
		if !cmd.Flags().Changed("domain") {
			return usagef("say what to set, as in --domain NAME")
		}
		paths, err := absoluteDisks(args...)
		if err != nil {
			return err
		}
		req.Old = paths[0]
		if diskID.MatchString(args[0]) {
			req.Old = args[0]
		}
		return run(req)
	})
	return cmd
}
