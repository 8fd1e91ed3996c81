package bucket

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"

	"crfs/internal/s3"
)

// A writerID names one spell of writing. The zero one stands for whoever made an object under a plain name.
type writerID struct {
	generation uint32 // above that of every writer that it had seen
	nonce      uint64 // when it began, in seconds, above 32 random bits
}

func (w writerID) String() string { return fmt.Sprintf("%08x-%016x", w.generation, w.nonce) }

func (w writerID) compare(o writerID) int {
	return cmp.Or(cmp.Compare(w.generation, o.generation), cmp.Compare(w.nonce, o.nonce))
}

const idPattern = `([0-9a-f]{8})-([0-9a-f]{16})`

// hex reads digits that a pattern has checked.
func hex(digits string) uint64 {
	n, _ := strconv.ParseUint(digits, 16, 64)
	return n
}

func idOf(generation, nonce string) writerID { return writerID{uint32(hex(generation)), hex(nonce)} }

// A version is one content that a file has had. The highest counts.
type version struct {
	writer writerID
	serial uint64
}

func (v version) compare(o version) int {
	return cmp.Or(v.writer.compare(o.writer), cmp.Compare(v.serial, o.serial))
}

// A role is what an object is to its version.
type role string

const (
	head     role = ""  // its first bytes; or none, to publish its drafts
	appended role = "a" // bytes that count at once
	draft    role = "d" // bytes that count once there is a head
)

// An object is a piece of a file. Its key is never used for other bytes, so a request that lands late harms nothing.
type object struct {
	file string
	version
	role         role
	offset, size int64
}

func (o object) key() string {
	switch {
	case o.version == version{}:
		return o.file
	case o.role == head:
		return fmt.Sprintf("%s~%s-%08x", o.file, o.writer, o.serial)
	}
	return fmt.Sprintf("%s~%s-%08x.%s%010x", o.file, o.writer, o.serial, o.role, o.offset)
}

func (o object) compare(p object) int {
	return cmp.Or(o.version.compare(p.version), cmp.Compare(o.offset, p.offset), cmp.Compare(o.role, p.role))
}

var objectKey = regexp.MustCompile(`^(.+)~` + idPattern + `-([0-9a-f]{8,16})(?:\.([ad])([0-9a-f]{10}))?$`)

// parseObject takes any key that crfs would not make for a whole file of that name.
func parseObject(e s3.Entry) object {
	if m := objectKey.FindStringSubmatch(e.Key); m != nil {
		o := object{m[1], version{idOf(m[2], m[3]), hex(m[4])}, role(m[5]), int64(hex(m[6])), e.Size}
		if o.key() == e.Key {
			return o
		}
	}
	return object{file: e.Key, size: e.Size}
}
