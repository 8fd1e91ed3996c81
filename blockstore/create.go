package blockstore

import (
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/membership"
	"crfs/coding"
	"crfs/internal/disk"
	"crfs/internal/placement"
)

// Create labels the empty directories in opts.Paths as a new pool, whose id is
// opts.Pool if that is set. It checks them all before it writes, and if it fails leaves them empty.
func Create(opts Options, code coding.Spec) (PoolID, error) {
	return CreateWith(opts, placement.Fixed(code))
}

// CreateWith is Create for any rule of widths.
func CreateWith(opts Options, rule placement.Rule) (PoolID, error) {
	opts = opts.withDefaults()
	dialer := opts.dialer()
	if opts.Pool == (PoolID{}) {
		opts.Pool = dialer.Run.Random16()
	}
	h := format.Header{Pool: opts.Pool, ShardPages: opts.ShardPages, Roster: format.Roster{Rule: rule}}
	if opts.Compress {
		h.Features = []string{format.Compression}
	}
	for _, name := range opts.Enclosures {
		if err := placement.CheckEnclosure(name); err != nil {
			return PoolID{}, err
		}
	}
	if rule.SurviveDomain || len(opts.Enclosures) > 0 {
		h.Features = append(h.Features, format.Domains)
	}
	if opts.Secret != nil {
		opts.encrypt(&h, &dialer)
	}
	if len(opts.Fast) > 0 {
		h.Features = append(h.Features, format.Fast)
	}
	h.Features = append(h.Features, format.Sharing) // they are in order
	if err := membership.Create(dialer, opts.Paths, opts.Fast, opts.Enclosures, h); err != nil {
		return PoolID{}, err
	}
	return opts.Pool, nil
}

// Usable returns how much data a new pool with this code would take on filesystems with so much free space.
func Usable(code coding.Spec, filesystems []disk.Info) int64 {
	return UsableWith(placement.Fixed(code), filesystems)
}

// UsableWith is Usable for any rule of widths.
func UsableWith(rule placement.Rule, filesystems []disk.Info) int64 {
	return placement.Usable(rule, format.DefaultShardPages*disk.PageSize, filesystems) / disk.PageSize * format.PayloadSize
}
