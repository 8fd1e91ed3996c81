package blockstore

import (
	"errors"
	"fmt"
	"math"

	"crfs/internal/disk"
	"crfs/internal/wire"
)

// Format is the version of the disk format that this build writes, and the newest that it reads.
const Format = 1

// labelNames are the two copies of a member's label.
var labelNames = []string{"crfs.label", "crfs.label.copy"}

var (
	errCorrupt     = errors.New("fails its checksum")
	errUnsupported = errors.New("needs a newer crfs")
)

// A label says whose a directory is, and never changes:
//
//	format featureCount { feature }... pool(16) member token(8)
type label struct {
	pool   PoolID
	member MemberID
	token  uint64 // random, as a number may be handed out by a join that never commits
}

func (l label) appendTo(w *wire.Writer) {
	w.Raw(l.pool[:])
	w.Uint(uint64(l.member))
	w.Fixed(l.token)
}

func takeLabel(r *wire.Reader) (l label) {
	copy(l.pool[:], r.Raw(len(l.pool)))
	l.member, l.token = takeMemberID(r), r.Fixed()
	return l
}

func takeMemberID(r *wire.Reader) MemberID { return MemberID(r.Len(math.MaxInt32)) }

func (l label) frame() []byte {
	var w wire.Writer
	w.Uint(Format)
	w.Len(0)
	l.appendTo(&w)
	return newFrame(labelMagic, w)
}

func parseLabel(data []byte) (label, error) {
	frame, body := parseFrame(labelMagic, data)
	if frame == nil {
		return label{}, errCorrupt
	}
	r := wire.NewReader(body)
	if format := r.Uint(); format != Format {
		return label{}, fmt.Errorf("format %d %w: this one reads format %d", format, errUnsupported, Format)
	}
	if r.Count() > 0 {
		return label{}, fmt.Errorf("feature %q %w", r.String(), errUnsupported)
	}
	l := takeLabel(r)
	return l, r.Done()
}

func (l *link) readLabel(name string) (label, error) {
	data, err := l.readFile(name, disk.PageSize)
	if err != nil {
		return label{}, err
	}
	return parseLabel(data)
}

// restoreLayout writes those of the member's labels and folders that are
// missing or wrong, and returns how many labels were.
func (l *link) restoreLayout() (restored int, err error) {
	for _, name := range labelNames {
		if found, err := l.readLabel(name); err == nil && found == l.label {
			continue
		}
		if err := l.replaceFile(name, [][]byte{l.label.frame()}); err != nil {
			return restored, err
		}
		restored++
	}
	l.forgetFolders()
	return restored, errors.Join(l.ensureFolder(journalDir), l.ensureFolder(shardDir))
}
