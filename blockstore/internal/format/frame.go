package format

import (
	"encoding/binary"

	"github.com/zeebo/xxh3"

	"crfs/internal/crypt"
	"crfs/internal/disk"
)

// A frame holds a label, a shard header, a segment header, a commit or a part of a checkpoint:
//
//	magic(8) checksum(8) bodyLen(4) body zeros
//
// It is a whole number of pages, and the checksum covers all that follows it.
const frameHead = 20

const (
	labelMagic      = "crfs-lbl"
	shardMagic      = "crfs-shd"
	segmentMagic    = "crfs-seg"
	commitMagic     = "crfs-cmt"
	checkpointMagic = "crfs-ckp"
)

func frameBytes(body int) int { return CeilDiv(frameHead+body, disk.PageSize) * disk.PageSize }

func newFrame(magic string, body []byte) []byte {
	frame := disk.Buffer(frameBytes(len(body)))
	copy(frame, magic)
	binary.BigEndian.PutUint32(frame[16:], uint32(len(body)))
	copy(frame[frameHead:], body)
	binary.BigEndian.PutUint64(frame[8:], xxh3.Hash(frame[16:]))
	return frame
}

// sealedFrame returns a frame whose body is head and then data as a message. That fills the last page, so the data's length does not show.
func sealedFrame(magic string, head []byte, key *crypt.Key, use crypt.Use, place, data []byte) []byte {
	size := frameBytes(len(head)+len(data)+crypt.Overhead) - frameHead - len(head)
	return newFrame(magic, append(head, key.Seal(use, place, data, size)...))
}

func frameSum(frame []byte) uint64 { return binary.BigEndian.Uint64(frame[8:]) }

// parseFrame returns the sound frame at the start of data and its body, or nil.
func parseFrame(magic string, data []byte) (frame, body []byte) {
	if len(data) < disk.PageSize || string(data[:8]) != magic {
		return nil, nil
	}
	size := uint64(binary.BigEndian.Uint32(data[16:]))
	if size > uint64(len(data)/disk.PageSize*disk.PageSize-frameHead) {
		return nil, nil
	}
	frame = data[:frameBytes(int(size))]
	if xxh3.Hash(frame[16:]) != frameSum(frame) {
		return nil, nil
	}
	return frame, frame[frameHead : frameHead+size]
}
