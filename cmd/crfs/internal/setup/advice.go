package setup

import (
	"fmt"
	"io"
	"slices"
	"text/tabwriter"

	"crfs/cmd/crfs/internal/report"
)

// Print gives an owner one recommendation, and then the comparison of codes.
func (p Plan) Print(w io.Writer) error {
	out := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	p.recommend(out, p.Options[slices.IndexFunc(p.Options, func(o Option) bool { return o.Default })])
	p.compare(out)
	return out.Flush()
}

func (p Plan) recommend(out io.Writer, o Option) {
	size := p.pile.format
	if p.Disks == 1 {
		fmt.Fprintf(out, "One disk of %s holds no parity: %s detects rot, but cannot heal it.\n", size(p.Free), o.Name)
	} else {
		fmt.Fprintf(out, "Recommended for these %d disks, %s in all: %s.\n", p.Disks, size(p.Free), report.CodeName(o.Name, o.AutoWidth))
		fmt.Fprintf(out, "Any %s may fail without loss, like %s.\n", report.Count(int64(o.Tolerate), "disk"), o.likeness())
	}
	if p.domainsNote != "" {
		fmt.Fprintln(out, p.domainsNote)
	}
	fmt.Fprintln(out)
	fmt.Fprintf(out, "  usable\t%s\n  parity\t%s\n  unused\t%s\n\n", size(o.Usable), size(o.Parity), size(o.Unused))
	roomier := o
	for _, other := range p.Options {
		if other.Tolerate >= o.Tolerate && other.Usable > roomier.Usable+o.Usable/50 {
			roomier = other
		}
	}
	switch {
	case roomier.Usable > o.Usable:
		fmt.Fprintf(out, "With %s, %s are usable, and as many disks may fail.\n\n", report.Command(roomier.Flags...), size(roomier.Usable))
	case o.Usable == 0:
		fmt.Fprint(out, "The disks are too small or too full: crfs keeps a reserve on each.\n\n")
	case o.Unused > p.Free/20 && o.Unused > int64(p.Disks)<<28 && p.SurviveDomain:
		fmt.Fprint(out, "The unused space is on the largest disks or in the largest domain. It comes into use when the others grow.\n\n")
	case o.Unused > p.Free/20 && o.Unused > int64(p.Disks)<<28:
		fmt.Fprint(out, "The unused space is on the largest disks. It comes into use when another large one joins.\n\n")
	}
	for _, note := range p.pile.notes {
		fmt.Fprintf(out, "%s.\n\n", note)
	}
	switch {
	case p.Files > o.Usable:
		fmt.Fprintf(out, "The files on the disks take %s, which is %s too much. Add a disk, or tolerate fewer losses.\n\n", size(p.Files), size(p.Files-o.Usable))
	case p.Files > 0:
		fmt.Fprintf(out, "The files on the disks take %s, which leaves %s free once they have moved in.\n\n", size(p.Files), size(o.Usable-p.Files))
	case p.pile.crowded:
		fmt.Fprint(out, "Only free space is counted. If the files on these disks are to move in, add --keep-files.\n\n")
	}
}

// likeness names the RAID level that survives the same losses.
func (o Option) likeness() string {
	switch {
	case o.Tolerate == 2 && o.Width > 3:
		return "RAID 6"
	case o.Tolerate == o.Width-1:
		return "RAID 1"
	case o.Tolerate == 1:
		return "RAID 5"
	}
	return fmt.Sprintf("RAID 6 but with %d parities", o.Tolerate)
}

func (p Plan) compare(out io.Writer) {
	fmt.Fprintln(out, "  CODE\tUSABLE\tSURVIVES\tREADS 1\tREADS 2\tINIT WITH")
	for _, o := range p.Options {
		mark, two := " ", "-"
		if o.Default {
			mark = "*"
		}
		if o.ReadsTwo > 0 {
			two = fmt.Sprintf("%.2f", o.ReadsTwo)
		}
		fmt.Fprintf(out, "%s %s\t%s\t%s\t%.2f\t%s\t%s\n", mark, report.CodeName(o.Name, o.AutoWidth), p.pile.format(o.Usable),
			report.Count(int64(o.Tolerate), "disk"), o.ReadsOne, two, report.Command(o.Flags...))
	}
	fmt.Fprintln(out, "\n* is what crfs init would choose.")
	fmt.Fprintln(out, "READS are the bytes read for each byte rebuilt, when 1 disk or 2 at once are replaced.")
}
