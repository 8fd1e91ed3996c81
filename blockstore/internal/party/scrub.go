package party

import (
	"crypto/sha256"
	"fmt"
	"regexp"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/sketch"
	"crfs/internal/disk"
	"crfs/internal/wire"
)

func scrub(d member.Disk, f File, seed sketch.Seed, w *wire.Writer) error {
	blocks, _, err := member.LoadShard(d, f.Header, f.Key)
	if err != nil {
		return err
	}
	w.Raw(sketch.Of(seed, f.shape().Pages, blocks...))
	buffers.PutBlock(blocks...)
	return nil
}

var replicated = regexp.MustCompile(`^(` + format.JournalDir + `|` + format.CheckpointDir + `)/[0-9a-f-]{1,64}$`)

func digest(d member.Disk, name string, offset int64, size int, w *wire.Writer) error {
	if !replicated.MatchString(name) || offset < 0 || offset%disk.PageSize != 0 || size == 0 || size%disk.PageSize != 0 {
		return fmt.Errorf("only whole pages of a segment or a checkpoint have a digest: %w", wire.ErrMalformed)
	}
	pages := disk.Buffer(size)
	got, err := d.Read(&member.Read{Name: name, Ranges: []member.Range{{Offset: offset, Pages: [][]byte{pages}}}})
	if err != nil {
		return err
	}
	sum := sha256.Sum256(pages[:got[0].Bytes])
	w.Raw(sum[:])
	return got[0].Err
}
