package setup

import (
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"

	"crfs/blockstore"
	"crfs/internal/config"
	"crfs/internal/place"
)

// Import writes a new config and index for the pool on disks, to which it writes nothing.
// Absent members are listed at their last paths, so that they can return or be replaced there.
func Import(path string, disks []string, index string, log *slog.Logger) (blockstore.Status, error) {
	c := config.Default()
	c.Path, c.Disks, c.Index = path, disks, index
	status, err := buildIndex(c, log)
	if err != nil {
		return status, err
	}
	c.SetSpec(status.Code)
	c.Disks = memberPaths(status.Disks)
	return status, c.Create()
}

func buildIndex(c *config.Config, log *slog.Logger) (status blockstore.Status, err error) {
	if err := errors.Join(c.CheckCreate(), place.Apart(place.Disks(c.Disks...)...)); err != nil {
		return status, err
	}
	opts := blockstore.Options{Paths: c.Disks, Timeout: c.DiskTimeout, Log: log}
	if opts.Pool, err = blockstore.Identify(opts); err != nil {
		return status, err
	}
	c.Pool = opts.Pool.String()
	if opts.IndexDir, err = freshIndex(c); err != nil {
		return status, err
	}
	if err := checkPlaces(c); err != nil {
		return status, err
	}
	store, err := blockstore.Open(opts)
	if err != nil {
		return status, err
	}
	return store.Status(), store.Close()
}

// freshIndex steps aside from a default index that exists, as it may serve another copy of these disks.
func freshIndex(c *config.Config) (string, error) {
	dir, err := c.IndexDir(c.Pool)
	if err != nil || c.Index != "" {
		return dir, err
	}
	if _, err := os.Lstat(dir); err == nil {
		c.Index = fmt.Sprintf("%s-%s", dir, strings.ToLower(rand.Text()[:6]))
	}
	return c.IndexDir(c.Pool)
}

func memberPaths(members []blockstore.Disk) (paths []string) {
	for _, m := range members {
		if m.State != blockstore.Absent || !m.Leaving {
			paths = append(paths, m.Path)
		}
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}
