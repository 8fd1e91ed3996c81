package repaird

import (
	"fmt"
	"slices"
	"time"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/internal/placement"
)

// A Report says what a piece of work did. Sizes are in bytes.
type Report struct {
	Stripes  int64 `json:"stripes"`
	Shards   int64 `json:"shards"`
	Written  int64 `json:"written_bytes"`
	Read     int64 `json:"read_bytes"`        // from the members
	Traffic  int64 `json:"traffic_bytes"`     // that reached the newcomers
	Decoding int64 `json:"decode_read_bytes"` // what plain decoding would have read

	// Network is what passed between hosts. The next three are parts of it; a relayed message counts in two.
	Network    int64 `json:"network_bytes"`
	Downloaded int64 `json:"helper_bytes"`        // from helpers
	Exchanged  int64 `json:"exchange_bytes"`      // between newcomers
	Mounting   int64 `json:"mounting_host_bytes"` // to and from this host

	Distrusted []string `json:"distrusted_hosts,omitempty"` // that have computed wrongly since the pool was opened

	Conformed int64 `json:"folder_bytes,omitempty"` // written anew for the settings of folders

	// Stripes by how their shards were made.
	Cooperative int64    `json:"cooperative_stripes"`
	Decoded     int64    `json:"decoded_stripes"`
	Copied      int64    `json:"copied_stripes"`
	WhyDecoded  []string `json:"why_decoded,omitempty"`

	Adopted []string `json:"adopted,omitempty"` // the paths of blank disks that became members

	Unrecoverable int64    `json:"unrecoverable_stripes"`
	Files         []string `json:"damaged_files,omitempty"` // the first of those that they hold
	FileCount     int64    `json:"damaged_count"`

	Took time.Duration `json:"nanoseconds"`
}

func (r *Report) add(done blockstore.Mended) {
	if done.Shards > 0 {
		r.Stripes++
	}
	r.Shards += int64(done.Shards)
	r.Written += done.Written
	r.Read += done.Read
	r.Traffic += done.Traffic
	r.Decoding += done.Decoding
	r.Network, r.Mounting = r.Network+done.Network, r.Mounting+done.Mounting
	r.Downloaded, r.Exchanged = r.Downloaded+done.Downloaded, r.Exchanged+done.Exchanged
}

// merge adds the report of a later job.
func (r *Report) merge(later Report) {
	r.Stripes, r.Shards, r.Written = r.Stripes+later.Stripes, r.Shards+later.Shards, r.Written+later.Written
	r.Read, r.Traffic, r.Decoding = r.Read+later.Read, r.Traffic+later.Traffic, r.Decoding+later.Decoding
	r.Cooperative, r.Decoded, r.Copied = r.Cooperative+later.Cooperative, r.Decoded+later.Decoded, r.Copied+later.Copied
	r.WhyDecoded = slices.Compact(slices.Sorted(slices.Values(slices.Concat(r.WhyDecoded, later.WhyDecoded))))
	r.Network, r.Mounting = r.Network+later.Network, r.Mounting+later.Mounting
	r.Downloaded, r.Exchanged = r.Downloaded+later.Downloaded, r.Exchanged+later.Exchanged
	r.Conformed += later.Conformed
	r.Adopted = append(r.Adopted, later.Adopted...)
	r.Unrecoverable, r.Files, r.FileCount = later.Unrecoverable, later.Files, later.FileCount
}

func (r *Report) decoded(why string) {
	r.Decoded++
	if !slices.Contains(r.WhyDecoded, why) {
		r.WhyDecoded = append(r.WhyDecoded, why)
	}
}

// classify counts a mended stripe by how it was done.
func (r *Report) classify(st *blockstore.Stripe, n placement.Need, done blockstore.Mended, method coding.Method) {
	switch {
	case done.Cooperative:
		r.Cooperative++
	case len(n.Copies) == len(n.Moves):
		r.Copied++
	case method == coding.Decode:
		r.decoded("decoding was asked for")
	case st.Code.Kind == coding.RS:
		r.decoded("rs has no cooperative repair")
	case method == coding.Cooperative:
		r.decoded(fmt.Sprintf("%s has no cooperative repair for this pattern of losses", st.Code))
	case done.Network > 0:
		r.decoded(fmt.Sprintf("%s has no cooperative repair for this pattern of losses that moves less between hosts than decoding", st.Code))
	default:
		r.decoded(fmt.Sprintf("%s has no cooperative repair for this pattern of losses that reads less than decoding", st.Code))
	}
}
