package disk

import (
	"math"
	"unsafe"

	"golang.org/x/sys/unix"
)

const fiemapRequest = 0xc020660b // FS_IOC_FIEMAP

// A fiemap is the kernel's struct of that name, with room for one extent.
type fiemap struct {
	start, length           uint64
	flags, mapped, count, _ uint32
	logical, physical       uint64
	_                       [40]byte
}

func (d *osDir) Locate(name string) uint64 {
	if d.served {
		return 0
	}
	fd, err := d.open(name, unix.O_RDONLY|unix.O_NONBLOCK)
	if err != nil {
		return 0
	}
	defer discard(fd)
	m := fiemap{length: math.MaxUint64, count: 1}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), fiemapRequest, uintptr(unsafe.Pointer(&m))); errno != 0 {
		return 0
	}
	return m.physical
}
