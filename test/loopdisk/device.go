package loopdisk

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"crfs/test/loopdisk/harddisk"
)

const (
	loopControl = "/dev/loop-control"
	sectorSize  = 512
	attachTries = 100
)

// A device is a loop device that detaches by itself when its last user lets go.
type device struct {
	*os.File
	start Counters       // the kernel's counters outlive each attachment
	undo  []func() error // its settings outlive it too
}

func attach(image string) (*device, error) {
	backing, err := os.OpenFile(image, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	return attachFile(backing, unix.LO_FLAGS_DIRECT_IO)
}

// attachHard also has the kernel treat the device as it does a hard disk.
func attachHard(enclosure *harddisk.Enclosure, image string) (*device, error) {
	backing, err := enclosure.Open(image)
	if err != nil {
		return nil, err
	}
	dev, err := attachFile(backing, 0) // without direct I/O, a loop device makes one request at a time
	if err != nil {
		return nil, err
	}
	if err := errors.Join(dev.set("rotational", "1"), dev.set("scheduler", "mq-deadline")); err != nil {
		return nil, errors.Join(err, dev.sever())
	}
	return dev, nil
}

func (d *device) set(name, value string) error {
	path := filepath.Join("/sys/block", filepath.Base(d.Name()), "queue", name)
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	old := string(text)
	if _, chosen, ok := strings.Cut(old, "["); ok { // as in "[none] mq-deadline"
		old, _, _ = strings.Cut(chosen, "]")
	}
	d.undo = append(d.undo, func() error { return os.WriteFile(path, []byte(old), 0) })
	return os.WriteFile(path, []byte(value), 0)
}

// attachFile closes backing, which the device then holds.
func attachFile(backing *os.File, flags uint32) (dev *device, err error) {
	defer func() { err = errors.Join(err, backing.Close()) }()
	for range attachTries {
		// Another process may take the free device first.
		if dev, err = attachFree(backing, flags); !errors.Is(err, unix.EBUSY) && !errors.Is(err, unix.ENXIO) {
			break
		}
	}
	return dev, err
}

func attachFree(backing *os.File, flags uint32) (*device, error) {
	control, err := os.OpenFile(loopControl, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	number, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
	if err := errors.Join(err, control.Close()); err != nil {
		return nil, fmt.Errorf("find a free loop device: %w", err)
	}
	file, err := os.OpenFile("/dev/loop"+strconv.Itoa(number), os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	config := unix.LoopConfig{Fd: uint32(backing.Fd())}
	config.Info.Flags = unix.LO_FLAGS_AUTOCLEAR | flags
	dev := &device{File: file}
	if err = unix.IoctlLoopConfigure(int(file.Fd()), &config); err == nil {
		dev.start, err = dev.counters()
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("attach %s: %w", file.Name(), err), file.Close())
	}
	return dev, nil
}

// sever shrinks the device to nothing and lets go of it. A filesystem that is
// still held open could otherwise write old metadata into the image after the
// same image has been mounted again.
func (d *device) sever() error {
	status, err := unix.IoctlLoopGetStatus64(int(d.Fd()))
	if err == nil {
		status.Sizelimit = 1 // 0 would mean no limit
		err = unix.IoctlLoopSetStatus64(int(d.Fd()), status)
	}
	err = os.NewSyscallError("sever "+d.Name(), err)
	for _, undo := range d.undo {
		err = errors.Join(err, undo())
	}
	return errors.Join(err, d.Close())
}

// Counters are the traffic at a block device.
type Counters struct {
	Read, Written int64 // bytes
	Requests      int64 // reads, writes and flushes
}

// Sub returns the traffic since earlier.
func (c Counters) Sub(earlier Counters) Counters {
	return Counters{c.Read - earlier.Read, c.Written - earlier.Written, c.Requests - earlier.Requests}
}

func (c Counters) add(other Counters) Counters {
	return Counters{c.Read + other.Read, c.Written + other.Written, c.Requests + other.Requests}
}

// counters parses the kernel's stat file, where a flush counts among the writes.
func (d *device) counters() (Counters, error) {
	path := filepath.Join("/sys/block", filepath.Base(d.Name()), "stat")
	text, err := os.ReadFile(path)
	if err != nil {
		return Counters{}, err
	}
	var reads, sectorsRead, writes, sectorsWritten, other int64
	_, err = fmt.Sscan(strings.TrimSpace(string(text)), &reads, &other, &sectorsRead, &other, &writes, &other, &sectorsWritten)
	if err != nil {
		return Counters{}, fmt.Errorf("parse %s: %w", path, err)
	}
	return Counters{sectorsRead * sectorSize, sectorsWritten * sectorSize, reads + writes}.Sub(d.start), nil
}
