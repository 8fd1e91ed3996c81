package loopdisk

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"sync"

	"golang.org/x/sys/unix"

	"crfs/test/loopdisk/harddisk"
)

// From linux/fs.h and linux/ext4.h.
const (
	ioctlFreeze   = 0xC0045877
	ioctlThaw     = 0xC0045878
	ioctlShutdown = 0x8004587D
	noLogFlush    = 2
)

// A Disk is a bay and whatever is in it. Its methods are safe for concurrent use.
type Disk struct {
	Path string // the mount point

	size      int64
	ext4      bool
	enclosure *harddisk.Enclosure // nil for a disk as fast as the host's

	mu      sync.Mutex
	device  *device // nil while pulled
	stalled bool
	past    Counters // of the devices that were here before
}

func (d *Disk) image() string { return d.Path + ".img" }

func (d *Disk) do(verb string, steps ...func() error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, step := range steps {
		if err := step(); err != nil {
			return fmt.Errorf("%s %s: %w", verb, d.Path, err)
		}
	}
	return nil
}

// Pull yanks the disk, if it is there: unsynced data is lost, open files give
// EIO and the mount point is left bare.
func (d *Disk) Pull() error { return d.do("pull", d.pull) }

// Plug brings the same disk back, as a new device.
func (d *Disk) Plug() error { return d.do("plug", d.plug) }

// Blank puts a new disk of the same size in the bay. As ext4, it holds lost+found.
func (d *Disk) Blank() error { return d.do("blank", d.pull, d.removeImage, d.insertBlank) }

// Stall makes writes to the ext4 hang until Resume or Pull. Reads go on.
func (d *Disk) Stall() error { return d.do("stall", func() error { return d.freeze(true) }) }

// Resume ends a Stall.
func (d *Disk) Resume() error { return d.do("resume", func() error { return d.freeze(false) }) }

func (d *Disk) destroy() error {
	return d.do("destroy", d.pull, d.removeImage, func() error { return os.RemoveAll(d.Path) })
}

// Device returns the block device, such as /dev/loop3, or "" while pulled.
func (d *Disk) Device() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.device == nil {
		return ""
	}
	return d.device.Name()
}

// IO returns the traffic at the block device. It keeps counting across Pull,
// Plug and Blank, so take differences.
func (d *Disk) IO() (total Counters, err error) {
	err = d.do("measure", func() error {
		total, err = d.io()
		return err
	})
	return total, err
}

func (d *Disk) io() (Counters, error) {
	if d.device == nil {
		return d.past, nil
	}
	now, err := d.device.counters()
	return d.past.add(now), err
}

func (d *Disk) removeImage() error {
	if err := os.Remove(d.image()); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}

func (d *Disk) insertBlank() error {
	image, err := os.OpenFile(d.image(), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(image.Truncate(d.size), image.Close()); err != nil {
		return err
	}
	if d.ext4 {
		// Nothing is left for the kernel to initialise later, which would show in the counters.
		mkfs := exec.Command("mkfs.ext4", "-q", "-b", "4096", "-m", "0", "-E", "lazy_itable_init=0", d.image())
		if out, err := mkfs.CombinedOutput(); err != nil {
			return fmt.Errorf("mkfs.ext4 %s: %w: %s", d.image(), err, out)
		}
	}
	return d.plug()
}

func (d *Disk) plug() (err error) {
	if d.device != nil {
		return errors.New("the disk is already plugged in")
	}
	if d.enclosure != nil {
		d.device, err = attachHard(d.enclosure, d.image())
	} else {
		d.device, err = attach(d.image())
	}
	if err != nil || !d.ext4 {
		return err
	}
	// The prefetch would read at some moment in the first seconds.
	if err := unix.Mount(d.device.Name(), d.Path, "ext4", unix.MS_NOATIME, "no_prefetch_block_bitmaps"); err != nil {
		return errors.Join(fmt.Errorf("mount: %w", err), d.pull())
	}
	return nil
}

func (d *Disk) pull() (err error) {
	if d.device == nil {
		return nil
	}
	if d.ext4 && d.mounted() {
		// Thawing second makes the writes that hang fail rather than finish.
		err = errors.Join(
			os.NewSyscallError("shutdown", d.ioctl(ioctlShutdown, noLogFlush)),
			d.freeze(false),
			os.NewSyscallError("umount", unix.Unmount(d.Path, unix.MNT_DETACH)))
	}
	total, countErr := d.io()
	err = errors.Join(err, countErr, d.device.sever())
	d.device, d.stalled, d.past = nil, false, total
	return err
}

func (d *Disk) freeze(on bool) error {
	if d.stalled == on {
		return nil
	}
	request := uint(ioctlThaw)
	if on {
		request = ioctlFreeze
	}
	if err := d.ioctl(request, 0); err != nil {
		return err
	}
	d.stalled = on
	return nil
}

// ioctl makes sure of its target first: once the disk is unmounted, the same
// path would freeze or shut down the host's own filesystem.
func (d *Disk) ioctl(request uint, argument int) (err error) {
	root, err := os.Open(d.Path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, root.Close()) }()
	if !d.holds(root) {
		return errors.New("the disk is not mounted there")
	}
	return unix.IoctlSetPointerInt(int(root.Fd()), request, argument)
}

func (d *Disk) holds(f *os.File) bool {
	var file, device unix.Stat_t
	return d.device != nil && unix.Fstat(int(f.Fd()), &file) == nil &&
		unix.Fstat(int(d.device.Fd()), &device) == nil && file.Dev == device.Rdev
}

func (d *Disk) mounted() bool {
	root, err := os.OpenFile(d.Path, unix.O_PATH, 0)
	if err != nil {
		return false
	}
	held := d.holds(root)
	return root.Close() == nil && held
}
