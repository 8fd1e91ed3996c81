package member

import (
	"errors"
	"slices"

	"crfs/blockstore/internal/format"
	"crfs/internal/disk"
)

// ReadLabel reads one of the label's copies.
func (c *Conn) ReadLabel(name string) (format.LabelFile, error) {
	data, err := c.ReadFile(name, disk.PageSize)
	if err != nil {
		return format.LabelFile{}, err
	}
	return format.ParseLabel(data)
}

// RestoreLayout writes those of the member's labels and folders that are missing, wrong or
// of an older format, and returns how many labels were missing or wrong. This is the upgrade
// of a member: from its first new label on, an older crfs refuses the pool.
func (c *Conn) RestoreLayout(features []string) (damaged int, err error) {
	want := format.LabelFile{Label: c.Label, Version: format.Version, Features: features}
	for _, name := range format.LabelNames {
		found, err := c.ReadLabel(name)
		if disk.Shortage(err) {
			return damaged, err
		}
		sound := err == nil && found.Label == c.Label
		if sound && found.Version == want.Version && slices.Equal(found.Features, features) {
			continue
		}
		if err := c.ReplaceFile(name, [][]byte{want.Frame()}); err != nil {
			return damaged, err
		}
		if !sound {
			damaged++
		}
	}
	return damaged, errors.Join(c.disk.Mkdir(format.JournalDir), c.disk.Mkdir(format.ShardDir), c.disk.Mkdir(format.CheckpointDir))
}

// Wipe deletes what crfs wrote in a directory, the labels last: without them the rest would be nobody's.
func (c *Conn) Wipe() error {
	if _, err := c.disk.Reserve(Target{}); err != nil {
		return err
	}
	buckets, err := c.List(format.ShardDir)
	if err != nil {
		return err
	}
	for i := range buckets {
		buckets[i] = format.ShardDir + "/" + buckets[i]
	}
	for _, folder := range append(buckets, format.ShardDir, format.CacheDir, format.ReserveDir, format.CheckpointDir, format.JournalDir) {
		if err := c.removeFolder(folder); err != nil {
			return err
		}
	}
	if err := c.SyncName(format.LabelNames[0]); err != nil {
		return err
	}
	for _, name := range format.LabelNames {
		if err := errors.Join(c.Remove(name+format.TempSuffix), c.Remove(name)); err != nil {
			return err
		}
	}
	return c.SyncName(format.LabelNames[0])
}

func (c *Conn) removeFolder(folder string) error {
	names, err := c.List(folder)
	for i := 0; i < len(names) && err == nil; i++ {
		err = c.Remove(folder + "/" + names[i])
	}
	if err != nil {
		return err
	}
	return c.Remove(folder)
}
