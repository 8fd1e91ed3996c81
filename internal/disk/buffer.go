package disk

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	bulkSize = 128 << 10 // a buffer this large is for streaming
	hugePage = 2 << 20
)

// Buffer returns size zero bytes whose address is a multiple of PageSize.
func Buffer(size int) []byte {
	if size == 0 {
		return nil
	}
	// The allocator aligns most multiples of a page by itself.
	buf := make([]byte, size)
	if address(buf)%PageSize != 0 {
		buf = make([]byte, size+PageSize)
		skip := int(-address(buf) % PageSize)
		buf = buf[skip : skip+size : skip+size]
	}
	if size >= bulkSize {
		preferHugePages(buf)
	}
	return buf
}

// preferHugePages asks for the memory around buf to be contiguous. A device takes only so many
// pieces of memory in a request, so direct I/O from small pages needs several times as many requests.
func preferHugePages(buf []byte) {
	start := address(buf) &^ (hugePage - 1)
	end := (address(buf) + uintptr(len(buf)) + hugePage - 1) &^ (hugePage - 1)
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, start, end-start, unix.MADV_HUGEPAGE) // a kernel may have none
}

func address(buf []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(buf))) }
