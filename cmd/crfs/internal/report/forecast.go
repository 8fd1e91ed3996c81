package report

import (
	"fmt"
	"io"
)

// A Forecast is what a change of disks or code will do, and what `--dry-run --json` prints. Its sizes are estimates.
type Forecast struct {
	Before Shape `json:"before"`
	After  Shape `json:"after"`
	Used   int64 `json:"used_bytes"`
	Move   int64 `json:"move_bytes"` // to rewrite, rebuild or copy
	// AutoCapacity is what the pool would hold with an automatic width, where that is clearly more.
	AutoCapacity int64 `json:"auto_width_capacity_bytes,omitempty"`
}

// A Shape is a pool's code, tolerance and space, as in Status.
type Shape struct {
	Code      string `json:"code"`
	AutoWidth bool   `json:"auto_width"`
	Tolerance int    `json:"tolerance"`
	Capacity  int64  `json:"capacity_bytes"`
	Stranded  int64  `json:"stranded_bytes"`

	SurviveDomain bool `json:"survive_domain"`
}

// CodeName says a pool's code for a person to read.
func CodeName(code string, autoWidth bool) string {
	if autoWidth {
		return "auto width, up to " + code
	}
	return code
}

// Print writes the forecast for a person to read.
func (f Forecast) Print(w io.Writer) error {
	space := []string{fmt.Sprintf("%s now, about %s afterwards; %s is used", Bytes(f.Before.Capacity), Bytes(f.After.Capacity), Bytes(f.Used))}
	if f.After.Stranded > f.After.Capacity/100 {
		space = append(space, fmt.Sprintf("about %s after crfs rebalance", Bytes(f.After.Capacity+f.After.Stranded)))
	}
	if f.AutoCapacity > 0 {
		space = append(space, fmt.Sprintf("about %s with crfs convert --width auto", Bytes(f.AutoCapacity)))
	}
	move := "nothing"
	if f.Move > 0 {
		move = "about " + Bytes(f.Move)
	}
	_, err := io.WriteString(w, field("code", changed(CodeName(f.Before.Code, f.Before.AutoWidth), CodeName(f.After.Code, f.After.AutoWidth)))+
		field("survives", "the loss of "+changed(f.Before.losses(), f.After.losses()))+
		field("space", space...)+field("to move", move))
	return err
}

func (s Shape) losses() string {
	if s.SurviveDomain {
		return Count(int64(s.Tolerance), "disk") + " or any domain"
	}
	return Count(int64(s.Tolerance), "disk")
}

func changed(before, after string) string {
	if before == after {
		return before + ", as now"
	}
	return before + " now, " + after + " afterwards"
}
