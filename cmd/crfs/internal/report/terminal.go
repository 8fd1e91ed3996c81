package report

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/mattn/go-runewidth"

	"crfs/internal/quote"
)

// The terminal shows less than the JSON holds, so that a status fits on a screen.
const (
	shownEvents = 5
	shownFiles  = 20
)

// Print writes the status for a person to read. What to do next comes last, just above the prompt.
func (s Status) Print(w io.Writer) error {
	sections := []string{s.poolSection(), s.diskSection(), s.eventSection(), s.damageSection(), field("note", s.Notices...) + s.adviceSection()}
	sections = slices.DeleteFunc(sections, func(text string) bool { return text == "" })
	_, err := io.WriteString(w, strings.Join(sections, "\n"))
	return err
}

// field prints a label and its lines, leaving out empty ones.
func field(label string, lines ...string) string {
	var out strings.Builder
	label += ":"
	for _, line := range lines {
		if line != "" {
			fmt.Fprintf(&out, "%9s %s\n", label, Safe(line))
			label = ""
		}
	}
	return out.String()
}

func (s Status) poolSection() string {
	text := field("pool", s.Pool) +
		field("state", string(s.State)+": "+s.Headline()) +
		field("code", CodeName(s.Code, s.AutoWidth)) +
		field("cipher", s.Encryption) +
		field("mount", s.mountLine())
	if s.State != Unavailable && s.State != Locked {
		text += field("space", fmt.Sprintf("%s of %s used (%d%%), %s free",
			Bytes(s.Used), Bytes(s.Capacity), Percent(s.Used, s.Capacity), Bytes(s.Free)), s.Snapshots.Summary()) +
			field("compress", s.Compression.Summary()) + s.folderLines() +
			field("fast", s.RestSummary(), s.UnsettledSummary()) +
			field("domains", s.DomainList(), s.DomainSummary()) +
			field("stripes", s.Stripes.Summary()) +
			field("scrub", s.LastScrub.Summary(), "next: "+s.ScrubDue()) + s.backupLines() + s.Buckets.line()
	}
	if s.Paused {
		text += field("work", "paused")
	}
	for _, w := range s.Work {
		text += field("work", strings.TrimSpace(w.Kind+" "+w.Detail), w.Progress(), w.Reads())
	}
	return text
}

func (s Status) mountLine() string {
	line := "not mounted"
	if s.MountPoint != "" {
		line = s.MountPoint
	}
	if s.PID != nil {
		line += fmt.Sprintf(" (pid %d)", *s.PID)
	}
	if s.ReadOnly != "" {
		line += ", read-only: " + s.ReadOnly
	}
	return line
}

func (s Status) diskSection() string {
	if len(s.Disks) == 0 {
		return ""
	}
	rows := [][]string{{"DISK", "STATE", "HELD", "FREE", "READ", "WRITE", "CKSUM", "SMART"}}
	for _, d := range s.Disks {
		row := d.row()
		if s.State == Locked { // what a disk holds, and its errors, are in the index
			row[2], row[4], row[5], row[6] = "-", "-", "-", "-"
		}
		rows = append(rows, row)
	}
	const firstNumber, lastNumber = 2, 6
	lines := table(rows, func(column int) bool { return column >= firstNumber && column <= lastNumber })
	// What is long goes below its row, so that the columns fit a terminal.
	text := lines[0]
	for i, d := range s.Disks {
		text += lines[i+1]
		for _, below := range []string{d.Whereabouts(), d.Note()} {
			if below != "" {
				text += "      " + Safe(below) + "\n"
			}
		}
	}
	return text
}

func (d Disk) row() []string {
	name, held, free, smart := d.Name(), "-", "-", "-"
	if d.ID != "" {
		held = Bytes(d.Held)
	}
	if d.Size > 0 {
		free = Bytes(d.Free)
	}
	if d.SMART != "" && d.SMART != "unknown" {
		smart = d.SMART
	}
	return []string{
		Quote(name), Safe(d.Condition()), held, free,
		humanize.Comma(d.ReadErrors), humanize.Comma(d.WriteErrors), humanize.Comma(d.ChecksumErrors),
		Safe(smart),
	}
}

// Name is the disk's path, or its id when it has been seen at none.
func (d Disk) Name() string {
	if d.Path == "" {
		return d.ID
	}
	return d.Path
}

// table aligns by terminal cells, which text/tabwriter does not do for wide or combining characters.
func table(rows [][]string, alignRight func(column int) bool) (lines []string) {
	widths := make([]int, len(rows[0]))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], runewidth.StringWidth(cell))
		}
	}
	for _, row := range rows {
		line := ""
		for i, cell := range row {
			if alignRight(i) {
				line += "  " + runewidth.FillLeft(cell, widths[i])
			} else {
				line += "  " + runewidth.FillRight(cell, widths[i])
			}
		}
		lines = append(lines, strings.TrimRight(line, " ")+"\n")
	}
	return lines
}

func (s Status) eventSection() string {
	var lines []string
	for _, e := range s.Events[max(len(s.Events)-shownEvents, 0):] {
		lines = append(lines, Clock(e.Time)+"  "+e.Message)
	}
	return field("events", lines...)
}

func (s Status) damageSection() string {
	lines := quote.Words(s.DamagedFiles[:min(len(s.DamagedFiles), shownFiles)])
	if rest := max(s.DamagedCount, int64(len(s.DamagedFiles))) - int64(len(lines)); rest > 0 && len(lines) > 0 {
		lines = append(lines, "... and "+humanize.Comma(rest)+" more")
	}
	return field("damaged", lines...)
}

// adviceSection lists the problems, and keeps the advice on the worst for the end.
func (s Status) adviceSection() string {
	text, lead := "", Lead(s.Problems)
	for i, p := range s.Problems {
		if i == lead {
			text += field(string(p.Severity), p.Text)
		} else {
			text += field(string(p.Severity), p.Text, p.Advice, p.Command)
		}
	}
	if len(s.Problems) == 0 { // as from the daemon of an earlier release
		for _, warning := range s.Warnings {
			text += field("warning", warning)
		}
	}
	return text + field("action", s.Advice) + field("next", s.Next)
}
