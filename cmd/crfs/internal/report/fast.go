package report

import (
	"fmt"
	"time"
)

// OneFastDisk is what an owner must know who gives a pool just one, or several on one device.
func OneFastDisk(count int, settleAfter time.Duration) string {
	with, second := "one fast disk", "A second fast disk"
	if count > 1 {
		with, second = "all fast disks on one device", "A fast disk on another device"
	}
	wait := span(int64(settleAfter / time.Second))
	if settleAfter%time.Hour == 0 {
		wait = Count(int64(settleAfter/time.Hour), "hour")
	}
	return "With " + with + ", recent changes have no second copy: if it dies, all since the pool last settled is lost. " +
		"A change settles within " + wait + " (fast.settle_after). " + second + " would mirror the first."
}

// Fast describes the fast members of a pool that has any.
type Fast struct {
	Copies      int       `json:"copies"` // of what is unsettled
	SettleAfter int64     `json:"settle_after_seconds"`
	Settled     time.Time `json:"settled_at,omitzero"` // the hard disks hold the pool as it was then; zero while it is awake
	WhyAwake    string    `json:"why_awake,omitempty"` // if that is for more than the work in hand
	// Missing says why the pool takes no writes, if that is for want of fast members.
	Missing string `json:"missing,omitempty"`
}

// RestSummary says whether the hard disks rest. It is empty for a pool without fast members.
func (s Status) RestSummary() string {
	switch f := s.Fast; {
	case f == nil:
		return ""
	case f.Missing != "":
		return "the hard disks hold the pool as it was at " + Clock(f.Settled)
	case s.Resting:
		return "the hard disks rest, since " + Clock(f.Settled)
	case f.WhyAwake != "":
		return "the hard disks are awake: " + f.WhyAwake
	case s.MountPoint == "" && f.Settled.IsZero():
		return "the hard disks hold everything"
	case s.MountPoint == "":
		return "the pool was resting when it stopped"
	}
	return "the hard disks are awake"
}

// UnsettledSummary says what only the fast members hold.
func (s Status) UnsettledSummary() string {
	switch {
	case s.Fast == nil || s.Fast.Missing != "":
		return ""
	case s.Unsettled == 0:
		return "nothing is unsettled"
	}
	text := Bytes(s.Unsettled) + " unsettled"
	if !s.UnsettledSince.IsZero() {
		text += " since " + Clock(s.UnsettledSince)
	}
	if s.Fast.Copies < 2 {
		text += ", with no second copy"
	}
	if s.Resting && !s.UnsettledSince.IsZero() && s.MountPoint != "" {
		text += "; settles by " + Clock(s.UnsettledSince.Add(time.Duration(s.Fast.SettleAfter)*time.Second))
	}
	return text
}

// Settled is what crfs settle says.
func Settled(o Outcome, after Status) string {
	if after.Fast == nil {
		return "The pool has no fast disk, so the hard disks always hold everything."
	}
	text := "The hard disks hold everything."
	if o.Written > 0 {
		text = fmt.Sprintf("Settled %s in %.1f s. %s", Bytes(o.Written), o.Seconds, text)
	}
	switch {
	case after.Resting:
		return text + " They rest now."
	case after.Fast.WhyAwake != "":
		return text + " They stay awake: " + Safe(after.Fast.WhyAwake) + "."
	case after.MountPoint != "":
		return text + " They rest once their work is done."
	}
	return text
}
