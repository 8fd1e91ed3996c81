package main

import (
	"encoding/binary"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/zeebo/xxh3"

	"crfs/internal/disk"
)

// A phantomHost makes each of the loop disks d2 to d6 look like a 20 TB disk that holds
// its shards of the synthetic stripes. They are all zeros, which is a codeword of every code.
// What is rebuilt of them is not stored.
type phantomHost struct{ pool []byte }

type phantomDir struct {
	disk.Dir
	pool   []byte
	member uint64
}

func (h phantomHost) Open(path string) (disk.Dir, error) {
	d := phantomDir{pool: h.pool}
	_, err := fmt.Sscanf(filepath.Base(path), "d%d", &d.member)
	if err == nil {
		d.Dir, err = disk.OS{}.Open(path)
	}
	return d, err
}

func (d phantomDir) Probe(witnesses ...string) (disk.Info, error) {
	info, err := d.Dir.Probe(witnesses...)
	info.Size, info.Free = 20e12, 20e12
	return info, err
}

func (d phantomDir) List(name string) (names []string, err error) {
	var bucket uint64
	if _, err := fmt.Sscanf(name, "shards/%x", &bucket); err != nil || bucket > tableStripes>>10 || d.member == 1 {
		return d.Dir.List(name)
	}
	for id := max(1, bucket<<10); id>>10 == bucket && id <= tableStripes; id++ {
		names = append(names, fmt.Sprintf("%016x.%02d", id, (d.member+5-id%6)%6))
	}
	return names, nil
}

func phantomShard(name string) (id uint64, shard byte, ok bool) {
	_, err := fmt.Sscanf(filepath.Base(name), "%x.%d", &id, &shard)
	return id, shard, err == nil && id <= tableStripes
}

func (d phantomDir) Open(name string) (disk.File, error) {
	id, shard, ok := phantomShard(name)
	if !ok {
		return d.Dir.Open(name)
	}
	return phantomFile{xxh3.Hash(append(binary.BigEndian.AppendUint64(slices.Clone(d.pool), id), shard))}, nil
}

func (d phantomDir) Create(name string) (disk.File, error) {
	if _, _, ok := phantomShard(name); ok {
		return phantomFile{}, nil
	}
	return d.Dir.Create(name)
}

func (d phantomDir) Rename(from, to string) error {
	if _, _, ok := phantomShard(to); ok {
		return nil
	}
	return d.Dir.Rename(from, to)
}

type phantomFile struct{ key uint64 }

var zeroPayloadSum = xxh3.Hash(make([]byte, disk.PageSize-8))

func (f phantomFile) ReadAt(bufs [][]byte, off int64) (n int, err error) {
	var place [16]byte
	binary.BigEndian.PutUint64(place[:], f.key)
	for _, buf := range bufs {
		clear(buf)
		for page := range slices.Chunk(buf, disk.PageSize) {
			binary.BigEndian.PutUint64(place[8:], uint64(off+int64(n))/disk.PageSize)
			binary.BigEndian.PutUint64(page[disk.PageSize-8:], zeroPayloadSum^xxh3.Hash(place[:]))
			n += len(page)
		}
	}
	return n, nil
}

func (phantomFile) WriteAt([][]byte, int64) error { return nil }
func (phantomFile) Allocate(int64) error          { return nil }
func (phantomFile) Sync() error                   { return nil }
func (phantomFile) Close() error                  { return nil }
