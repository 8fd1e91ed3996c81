package disk

import "unsafe"

// Buffer returns size zero bytes whose address is a multiple of PageSize.
func Buffer(size int) []byte {
	if size == 0 {
		return nil
	}
	// The allocator aligns most multiples of a page by itself.
	if buf := make([]byte, size); misalignment(buf) == 0 {
		return buf
	}
	buf := make([]byte, size+PageSize)
	skip := (PageSize - misalignment(buf)) % PageSize
	return buf[skip : skip+size : skip+size]
}

func misalignment(buf []byte) int {
	return int(uintptr(unsafe.Pointer(unsafe.SliceData(buf))) % PageSize)
}
