package main

import (
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"crfs/blockstore"
)

// version is set by the Makefile.
var version string

func buildVersion() string {
	if info, ok := debug.ReadBuildInfo(); ok && version == "" {
		return info.Main.Version
	}
	return version
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Name this build and the disk formats that it reads",
		Example: "  crfs version",
		Args:    cobra.NoArgs, ValidArgsFunction: cobra.NoFileCompletions,
		RunE: action(func([]string) error {
			_, err := fmt.Printf("crfs %s (%s, %s/%s)\nwrites disk format %d; also reads format 1, and upgrades it\n",
				buildVersion(), runtime.Version(), runtime.GOOS, runtime.GOARCH, blockstore.Format)
			return err
		}),
	}
}
