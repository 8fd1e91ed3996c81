package progress

import (
	"fmt"
	"strings"
	"testing"

	"crfs/cmd/crfs/internal/report"
)

var half = report.Work{Kind: "rebuild", Done: 1 << 30, Total: 2 << 30, Rate: 100 << 20, SecondsLeft: 10}

func TestLineFitsEveryTerminal(t *testing.T) {
	for columns := range 120 {
		if got := line(half, columns); len(got) > columns {
			t.Errorf("%d columns: %q", columns, got)
		}
	}
	if got := line(half, 100); !strings.Contains(got, "[############------------] 50%") {
		t.Errorf("got %q", got)
	}
}

func TestPlainLinesAreFew(t *testing.T) {
	var out strings.Builder
	d := &Display{out: &out}
	for range 100 {
		d.Show(half)
		d.Clear()
	}
	if want := "rebuild: " + half.Progress() + "\n"; out.String() != want {
		t.Errorf("got %q, want %q", &out, want)
	}
}

func TestTextAppearsAboveTheBar(t *testing.T) {
	var out strings.Builder
	d := &Display{out: &out, columns: func() int { return 80 }}
	d.Show(half)
	fmt.Fprintln(d, "warning")
	d.Clear()
	bar := line(half, 79)
	if want := clearLine + bar + clearLine + "warning\n" + bar + clearLine; out.String() != want {
		t.Errorf("got %q, want %q", &out, want)
	}
}
