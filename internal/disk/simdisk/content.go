package simdisk

import (
	"math/rand/v2"
	"slices"

	"crfs/internal/disk"
)

// A page never changes once it is made, so images share them. nil reads as zeros.
type page = *[disk.PageSize]byte

// An image is one version of a file. Bytes past size are zero.
type image struct {
	pages []page
	size  int64
}

func pagesFor(size int64) int { return int((size + disk.PageSize - 1) / disk.PageSize) }

func (m *image) allocated() int64 { return int64(len(m.pages)) * disk.PageSize }

func (m *image) clone() image { return image{slices.Clone(m.pages), m.size} }

func (m *image) resize(size int64) {
	count := pagesFor(size)
	m.pages = append(m.pages[:min(count, len(m.pages))], make([]page, max(0, count-len(m.pages)))...)
	if tail := size % disk.PageSize; tail != 0 && size < m.size {
		m.pages[count-1] = edited(m.pages[count-1], func(p page) { clear(p[tail:]) })
	}
	m.size = size
}

func (m *image) put(index int, p page) {
	if end := int64(index+1) * disk.PageSize; end > m.size {
		m.resize(end)
	}
	m.pages[index] = p
}

// read takes an aligned offset.
func (m *image) read(buf []byte, off int64) int {
	buf = buf[:max(0, min(int64(len(buf)), m.size-off))]
	for at := 0; at < len(buf); at += disk.PageSize {
		part := buf[at:min(at+disk.PageSize, len(buf))]
		if p := m.pages[(off+int64(at))/disk.PageSize]; p != nil {
			copy(part, p[:])
		} else {
			clear(part)
		}
	}
	return len(buf)
}

func edited(old page, edit func(page)) page {
	p := new([disk.PageSize]byte)
	if old != nil {
		*p = *old
	}
	edit(p)
	return p
}

// content is a file, apart from its name.
type content struct {
	live, durable image
	pending       []pageWrite // oldest first
	users         int         // its name and its open handles
	denied        error       // see Deny
}

type pageWrite struct {
	index int
	page  page
}

func (c *content) write(index int, p page) {
	c.live.put(index, p)
	c.pending = append(c.pending, pageWrite{index, p})
}

func (c *content) sync() { c.persist(c.live.size, func() bool { return true }) }

func (c *content) persist(size int64, keep func() bool) {
	c.durable.resize(c.live.size)
	for _, w := range c.pending {
		if keep() {
			c.durable.pages[w.index] = w.page
		}
	}
	c.durable.resize(size)
	c.pending = nil
}

func (c *content) crash(rng *rand.Rand) {
	size := c.live.size
	if grown := pagesFor(size) - pagesFor(c.durable.size); grown > 0 && rng.IntN(2) == 0 {
		size = max(c.durable.size, int64(pagesFor(c.durable.size)+rng.IntN(grown))*disk.PageSize)
	}
	c.persist(size, survivors(rng, len(c.pending)))
	c.live.pages, c.live.size = append(c.live.pages[:0], c.durable.pages...), size
}

// survivors decides, call by call, which of count changes outlive a power cut.
// Tossing a coin for each would hardly ever keep all, none, or all but one.
func survivors(rng *rand.Rand, count int) func() bool {
	if count == 0 {
		return nil
	}
	style, pivot, next := rng.IntN(5), rng.IntN(count), -1
	return func() bool {
		next++
		switch style {
		case 0:
			return true
		case 1:
			return false
		case 2:
			return next < pivot
		case 3:
			return next != pivot
		}
		return rng.IntN(2) == 0
	}
}
