// Package loopdisk gives tests and benchmarks real disks to pull, stall and
// measure: ext4 on loop devices that bypass the host's page cache. It needs root.
//
// A power cut is: Pull every disk, kill the daemon, Plug every disk.
package loopdisk

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"crfs/test/loopdisk/harddisk"
)

// Available returns why this process cannot make disks, or nil.
func Available() error {
	if os.Geteuid() != 0 {
		return errors.New("loop disks need root")
	}
	if _, err := exec.LookPath("mkfs.ext4"); err != nil {
		return fmt.Errorf("loop disks need e2fsprogs: %w", err)
	}
	control, err := os.OpenFile(loopControl, os.O_RDWR, 0)
	if err != nil {
		return fmt.Errorf("loop disks need the loop driver: %w", err)
	}
	return control.Close()
}

// A Set is the disks of one test. Sets are independent of one another, also across processes.
type Set struct {
	Disks []*Disk
}

// Create mounts an empty ext4 for each size, in bytes, at dir/d1, dir/d2 and
// so on. The sparse images lie beside them.
func Create(dir string, sizes ...int64) (*Set, error) { return CreateIn(nil, true, dir, sizes...) }

// CreateRaw attaches unformatted devices and mounts nothing; see Disk.Device.
func CreateRaw(dir string, sizes ...int64) (*Set, error) { return CreateIn(nil, false, dir, sizes...) }

// CreateIn is Create or CreateRaw for modelled hard disks, or without an enclosure for plain ones.
func CreateIn(enclosure *harddisk.Enclosure, ext4 bool, dir string, sizes ...int64) (*Set, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	set := &Set{}
	for i, size := range sizes {
		d := &Disk{Path: filepath.Join(dir, fmt.Sprintf("d%d", i+1)), size: size, ext4: ext4, enclosure: enclosure}
		// Failing on an existing path means that Destroy removes only what was made here.
		if err = os.Mkdir(d.Path, 0o755); err == nil {
			set.Disks = append(set.Disks, d)
			err = d.insertBlank()
		}
		if err != nil {
			return nil, errors.Join(err, set.Destroy())
		}
	}
	return set, nil
}

// Paths returns the mount points.
func (s *Set) Paths() (paths []string) {
	for _, d := range s.Disks {
		paths = append(paths, d.Path)
	}
	return paths
}

// Devices returns the block devices.
func (s *Set) Devices() (devices []string) {
	for _, d := range s.Disks {
		devices = append(devices, d.Device())
	}
	return devices
}

// IO returns the sum of the disks' counters.
func (s *Set) IO() (sum Counters, err error) {
	for _, d := range s.Disks {
		one, err := d.IO()
		if err != nil {
			return Counters{}, err
		}
		sum = sum.add(one)
	}
	return sum, nil
}

// Destroy pulls the disks and removes their images and mount points. Whoever
// mounted something on a raw device unmounts it first.
func (s *Set) Destroy() (err error) {
	for _, d := range s.Disks {
		err = errors.Join(err, d.destroy())
	}
	return err
}
