package format

import (
	"fmt"
	"slices"

	"crfs/internal/wire"
)

// knownFeatures are those that this build can read and write.
var knownFeatures = []string{Backups, Compression, Domains, Encryption, Fast, Folders, Sharing}

// A Label says whose a directory is, and never changes.
type Label struct {
	Pool   PoolID
	Member MemberID
	Token  uint64 // random, as a number may be handed out by a join that never commits
}

// A LabelFile is a label, and what a program must know to open the pool:
//
//	format { "feature" } pool(16) member token(8)
type LabelFile struct {
	Label
	Version  int
	Features []string
}

func (l Label) appendTo(w *wire.Writer) {
	w.Raw(l.Pool[:])
	w.Uint(uint64(l.Member))
	w.Fixed(l.Token)
}

func takeLabel(r *wire.Reader) Label { return Label{take16(r), takeMemberID(r), r.Fixed()} }

func appendFeatures(w *wire.Writer, features []string) {
	w.Len(len(features))
	for _, name := range features {
		w.String(name)
	}
}

// Frame returns the content of a label file.
func (l LabelFile) Frame() []byte {
	var w wire.Writer
	w.Len(l.Version)
	appendFeatures(&w, l.Features)
	l.appendTo(&w)
	return newFrame(labelMagic, w)
}

// ParseLabel fails with ErrUnsupported on a later format or an unknown feature, and names it.
func ParseLabel(data []byte) (LabelFile, error) {
	frame, body := parseFrame(labelMagic, data)
	if frame == nil {
		return LabelFile{}, ErrCorrupt
	}
	r := wire.NewReader(body)
	version := r.Uint()
	if version < 1 || version > Version {
		return LabelFile{}, fmt.Errorf("format %d %w: this one reads formats 1 to %d", version, ErrUnsupported, Version)
	}
	features := TakeList(r, r.String)
	for _, name := range features {
		if !slices.Contains(knownFeatures, name) {
			return LabelFile{}, fmt.Errorf("feature %q %w", name, ErrUnsupported)
		}
	}
	l := LabelFile{takeLabel(r), int(version), features}
	if err := r.Done(); err != nil {
		return LabelFile{}, ErrCorrupt
	}
	return l, nil
}
