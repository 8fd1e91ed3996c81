package report

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"

	"github.com/dustin/go-humanize"

	"crfs/internal/quote"
)

// Outcome is what a job that moves or verifies shards did, and what `--json` prints for it.
type Outcome struct {
	State      State `json:"state"` // of the pool afterwards
	Redundancy int   `json:"redundancy"`

	Adopted   []string `json:"adopted"`
	Stripes   int64    `json:"stripes"`
	Shards    int64    `json:"shards"`
	Written   int64    `json:"written_bytes"`
	Conformed int64    `json:"folder_bytes"` // of files that were written anew for their folders' settings

	// Read, DecodeRead and Traffic are as in Work.
	Read       int64 `json:"read_bytes"`
	DecodeRead int64 `json:"decode_read_bytes"`
	Traffic    int64 `json:"traffic_bytes"`

	// These are zero for a pool on one host. A message that was relayed counts in its phase, and twice for the mounting host.
	Network    int64    `json:"network_bytes"`
	Downloaded int64    `json:"helper_bytes"`
	Exchanged  int64    `json:"exchange_bytes"`
	Mounting   int64    `json:"mounting_host_bytes"`
	Distrusted []string `json:"distrusted_hosts,omitempty"`

	Cooperative int64    `json:"cooperative_stripes"`
	Decoded     int64    `json:"decoded_stripes"`
	Copied      int64    `json:"copied_stripes"`
	WhyDecoded  []string `json:"why_decoded"`

	// These are a scrub's.
	Checked int64 `json:"checked_bytes"`
	Found   int64 `json:"found"`
	Healed  int64 `json:"healed"`

	Unrecoverable int64    `json:"unrecoverable_stripes"`
	DamagedFiles  []string `json:"damaged_files"`
	DamagedCount  int64    `json:"damaged_count"`
	Seconds       float64  `json:"seconds"`
}

// MarshalJSON writes empty lists as [].
func (o Outcome) MarshalJSON() ([]byte, error) {
	type plain Outcome
	o.Adopted, o.WhyDecoded, o.DamagedFiles = orEmpty(o.Adopted), orEmpty(o.WhyDecoded), orEmpty(o.DamagedFiles)
	return json.Marshal(plain(o))
}

// Print writes the outcome for a person to read, and then how it left the pool. idle is what to say if no stripe was touched.
func (o Outcome) Print(w io.Writer, idle string, after Status) error {
	text := field("adopted", quote.Words(o.Adopted)...) + o.scrubLines() + o.repairLines()
	if o.Conformed > 0 {
		text += field("wrote", fmt.Sprintf("%s anew for the folders' settings, in %.1f s", Bytes(o.Conformed), o.Seconds))
	}
	if text == "" {
		text = field("done", idle)
	}
	for _, host := range o.Distrusted {
		text += field("wrong", quote.Word(host)+" has computed wrongly; nothing of that was kept. Test its memory")
	}
	if o.Unrecoverable > 0 {
		text += field("lost", Count(o.Unrecoverable, "stripe")+" cannot be rebuilt from the disks that are here")
		after.DamagedFiles, after.DamagedCount = o.DamagedFiles, o.DamagedCount
	}
	text += after.damageSection() + field("state", string(after.State)+": "+after.Headline()) +
		field("pool", fmt.Sprintf("%s, %s of %s free", CodeName(after.Code, after.AutoWidth), Bytes(after.Free), Bytes(after.Capacity))) + after.folderLines()
	if after.State != Healthy || after.WorthRebalancing() || after.Severity().AtLeast(Urgent) {
		text += after.adviceSection()
	}
	_, err := io.WriteString(w, text)
	return err
}

func (o Outcome) scrubLines() string {
	switch {
	case o.Found > 0:
		return field("checked", fmt.Sprintf("%s: %s found, %s healed", Bytes(o.Checked), Count(o.Found, "fault"), humanize.Comma(o.Healed)))
	case o.Checked > 0:
		return field("checked", Bytes(o.Checked)+": no damage")
	}
	return ""
}

func (o Outcome) repairLines() string {
	if o.Stripes == 0 {
		return ""
	}
	text := field("wrote", fmt.Sprintf("%s for %s in %.1f s", Bytes(o.Written), Count(o.Stripes, "stripe"), o.Seconds))
	if o.Downloaded > 0 { // helpers on other hosts read their whole shards, for the check
		text += field("read", Bytes(o.Read)+" by the helpers' own hosts")
	} else if o.Cooperative+o.Decoded > 0 && o.DecodeRead > 0 {
		text += field("read", fmt.Sprintf("%s, %d%% of plain decoding's %s", Bytes(o.Read), Percent(o.Read, o.DecodeRead), Bytes(o.DecodeRead))) +
			field("traffic", Bytes(o.Traffic)+" to the newcomers")
	}
	if o.Network > 0 {
		text += field("network", fmt.Sprintf("%s between hosts, %.2f for each byte written", Bytes(o.Network), float64(o.Network)/float64(o.Written)),
			fmt.Sprintf("%s from helpers, %s between newcomers, %s through this host", Bytes(o.Downloaded), Bytes(o.Exchanged), Bytes(o.Mounting)))
	}
	var ways []string
	for _, way := range []struct {
		stripes int64
		name    string
	}{{o.Cooperative, "repaired cooperatively"}, {o.Decoded, "decoded"}, {o.Copied, "copied"}} {
		if way.stripes > 0 {
			ways = append(ways, Count(way.stripes, "stripe")+" "+way.name)
		}
	}
	return text + field("method", strings.Join(ways, ", ")) + field("decoded", o.WhyDecoded...)
}

// Check is what `crfs fsck` found.
type Check struct {
	Summary  string
	Problems []string // the first few
	Count    int64    // of all problems
}

// Print writes the findings for a person to read.
func (c Check) Print(w io.Writer) error {
	text := field("problem", c.Problems...) + field("checked", c.Summary)
	if c.Count == 0 {
		text += field("result", "no problems: names, inodes, extents, stripes and space agree")
	} else {
		text += field("result", Count(c.Count, "problem"))
	}
	_, err := io.WriteString(w, text)
	return err
}
