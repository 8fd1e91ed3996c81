package blockstore

import (
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"

	"github.com/zeebo/xxh3"

	"crfs/coding"
	"crfs/internal/disk"
	"crfs/internal/wire"
)

// A shard file is a header frame of one page and then the shard's sub-chunks,
// each a run of pages:
//
//	payload(4088) checksum(8)
//
// The checksums sit where the code's columns are ignored, so a stripe is
// encoded, written, read and decoded in one layout with no copying.
const (
	payloadSize       = disk.PageSize - 8
	defaultShardPages = 1024
	maxShardPages     = 1 << 14
	shardDir          = "shards"
	bucketBits        = 10 // a folder holds at most 1024 stripes
)

// A shape is the geometry of a stripe.
type shape struct {
	code  coding.Spec
	pages int // in each sub-chunk
}

// shapeFor returns the smallest shape that holds length bytes.
func shapeFor(code coding.Spec, length int) shape {
	return shape{code, max(1, pagesFor(length, code.Sources()*payloadSize))}
}

func fullShape(code coding.Spec, shardPages int) shape {
	return shape{code, max(1, shardPages/code.Alpha())}
}

func (s *Store) fullShape() shape { return fullShape(s.journal.roster.code, s.shardPages) }

func (g shape) capacity() int    { return g.pages * g.granule() }
func (g shape) granule() int     { return g.code.Sources() * payloadSize }
func (g shape) subBytes() int    { return g.pages * disk.PageSize }
func (g shape) fileBytes() int64 { return int64(disk.PageSize + g.code.Alpha()*g.subBytes()) }

// filePage returns which page of a shard file holds the given page of a sub-chunk.
func (g shape) filePage(subIndex, page int) int { return 1 + subIndex*g.pages + page }

// A pageKey binds checksums to one shard of one stripe of one pool.
type pageKey uint64

func newPageKey(pool PoolID, id StripeID, shard int) pageKey {
	var b [25]byte
	copy(b[:], pool[:])
	binary.BigEndian.PutUint64(b[16:], uint64(id))
	b[24] = byte(shard)
	return pageKey(xxh3.Hash(b[:]))
}

func (k pageKey) sum(page []byte, filePage int) uint64 {
	var b [16]byte
	binary.BigEndian.PutUint64(b[:], uint64(k))
	binary.BigEndian.PutUint64(b[8:], uint64(filePage))
	return xxh3.Hash(page[:payloadSize]) ^ xxh3.Hash(b[:])
}

// sign fills in the checksums of pages, which start at filePage.
func (k pageKey) sign(pages []byte, filePage int) {
	for ; len(pages) > 0; pages, filePage = pages[disk.PageSize:], filePage+1 {
		binary.BigEndian.PutUint64(pages[payloadSize:], k.sum(pages, filePage))
	}
}

func (k pageKey) verify(pages []byte, filePage int) bool {
	for ; len(pages) > 0; pages, filePage = pages[disk.PageSize:], filePage+1 {
		if binary.BigEndian.Uint64(pages[payloadSize:]) != k.sum(pages, filePage) {
			return false
		}
	}
	return true
}

// payloadAt returns the rest of the payload of the page that holds byte off of pages' data.
func payloadAt(pages []byte, off int) []byte {
	start := off / payloadSize * disk.PageSize
	return pages[start+off%payloadSize : start+payloadSize]
}

// copyIn stores src at data offset off of pages.
func copyIn(pages []byte, off int, src []byte) {
	for len(src) > 0 {
		n := copy(payloadAt(pages, off), src)
		src, off = src[n:], off+n
	}
}

// copyOut fills dst from data offset off of pages.
func copyOut(dst, pages []byte, off int) {
	for len(dst) > 0 {
		n := copy(dst, payloadAt(pages, off))
		dst, off = dst[n:], off+n
	}
}

// A shardHeader makes a shard file describe itself, and its holder.
type shardHeader struct {
	holder label
	id     StripeID
	shard  int
	code   coding.Spec
	length int
}

func (h shardHeader) frame() []byte {
	var w wire.Writer
	h.holder.appendTo(&w)
	w.Fixed(uint64(h.id))
	w.Len(h.shard)
	appendCode(&w, h.code)
	w.Len(h.length)
	return newFrame(shardMagic, w)
}

func parseShardHeader(data []byte) (shardHeader, error) {
	frame, body := parseFrame(shardMagic, data)
	if frame == nil {
		return shardHeader{}, errCorrupt
	}
	r := wire.NewReader(body)
	h := shardHeader{takeLabel(r), StripeID(r.Fixed()), r.Len(maxMembers), takeCode(r), r.Len(maxStripeBytes)}
	return h, r.Done()
}

func bucketName(id StripeID) string { return fmt.Sprintf("%s/%014x", shardDir, uint64(id>>bucketBits)) }

func shardName(id StripeID, shard int) string {
	return fmt.Sprintf("%s/%016x.%02d", bucketName(id), uint64(id), shard)
}

// parseShardName reads a name in a bucket; a temporary file gives shard -1.
func parseShardName(name string) (id StripeID, shard int, ok bool) {
	name, temporary := strings.CutSuffix(name, tempSuffix)
	digits, index, _ := strings.Cut(name, ".")
	number, err1 := strconv.ParseUint(digits, 16, 64)
	shard, err2 := strconv.Atoi(index)
	if temporary {
		shard = -1
	}
	return StripeID(number), shard, err1 == nil && err2 == nil && len(digits) == 16 && len(index) == 2
}

// writeShard makes a shard durable from signed pages. With replace, any file
// of its name stays whole until the new one is.
func (l *link) writeShard(st *Stripe, shard int, pages [][]byte, replace bool) error {
	name := shardName(st.ID, shard)
	bufs := append([][]byte{shardHeader{l.label, st.ID, shard, st.Code, st.Length}.frame()}, pages...)
	err := l.ensureFolder(bucketName(st.ID))
	if err == nil && replace {
		err = l.replaceFile(name, bufs)
	} else if err == nil {
		err = l.createFile(name, bufs)
	}
	if err != nil {
		l.writeFailed(err)
		return err
	}
	l.measure()
	return nil
}
