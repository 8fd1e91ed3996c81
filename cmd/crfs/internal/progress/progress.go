// Package progress shows running work: as a line that redraws itself on a terminal, and as plain lines elsewhere.
package progress

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/mattn/go-runewidth"
	"golang.org/x/term"

	"crfs/cmd/crfs/internal/report"
)

const (
	redrawEvery = 100 * time.Millisecond
	lineEvery   = 10 * time.Second
	barCells    = 24
	clearLine   = "\r\x1b[K"
)

// A Display owns an output while work runs. Text written to it appears above the bar.
type Display struct {
	out     io.Writer
	columns func() int // nil unless out is a terminal

	mu   sync.Mutex
	bar  string
	kind string
	last time.Time
}

// New returns a Display on out.
func New(out *os.File) *Display {
	d := &Display{out: out}
	if fd := int(out.Fd()); term.IsTerminal(fd) && os.Getenv("TERM") != "dumb" {
		d.columns = func() int {
			if columns, _, err := term.GetSize(fd); err == nil && columns > 0 {
				return columns
			}
			return 80
		}
	}
	return d
}

// Show may be called as often as there is news.
func (d *Display) Show(w report.Work) {
	d.mu.Lock()
	defer d.mu.Unlock()
	every := lineEvery
	if d.columns != nil {
		every = redrawEvery
	}
	if w.Kind == d.kind && time.Since(d.last) < every {
		return
	}
	d.kind, d.last = w.Kind, time.Now()
	if d.columns == nil {
		fmt.Fprintf(d.out, "%s: %s\n", report.Safe(w.Kind), w.Progress())
		return
	}
	d.bar = line(w, d.columns()-1)
	fmt.Fprint(d.out, clearLine+d.bar)
}

// line never wraps, as a carriage return could not take a wrapped line back.
func line(w report.Work, columns int) string {
	kind, figures := report.Safe(w.Kind)+" ", w.Progress()
	cells := min(barCells, columns-len(kind)-len(figures)-len("[] "))
	if w.Total > 0 && cells >= barCells/4 {
		full := min(cells, cells*report.Percent(w.Done, w.Total)/100)
		kind += "[" + strings.Repeat("#", full) + strings.Repeat("-", cells-full) + "] "
	}
	return runewidth.Truncate(kind+figures, columns, "")
}

// Write takes whole lines.
func (d *Display) Write(text []byte) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.bar != "" {
		fmt.Fprint(d.out, clearLine)
		defer fmt.Fprint(d.out, d.bar)
	}
	return d.out.Write(text)
}

// Clear takes the bar away.
func (d *Display) Clear() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.bar != "" {
		fmt.Fprint(d.out, clearLine)
	}
	d.bar = ""
}
