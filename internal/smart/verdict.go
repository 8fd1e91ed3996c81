package smart

import (
	"encoding/json"
	"fmt"
	"strings"
)

// Bits of smartctl's exit status, from EXIT STATUS in smartctl(8). The others do not condemn a disk:
// bit 2 is a command that failed, as many do through USB, and bits 5 to 7 tell of the past.
const (
	bitBadArguments = 1 << 0
	bitOpenFailed   = 1 << 1
	bitDiskFailing  = 1 << 3
	bitPrefail      = 1 << 4
)

// Statuses that we ask for with -n. Both include bit 0, which smartctl otherwise returns alone.
const (
	exitAsleep      = 3
	exitNoPowerMode = 5
)

// sectorCounts names the ATA attributes that count bad sectors. Vendors reuse ids, SSD makers above all,
// so the key is the name that smartctl's drive database gives.
var sectorCounts = map[string]string{
	"Reallocated_Sector_Ct":  "reallocated sectors",
	"Current_Pending_Sector": "pending sectors",
	"Offline_Uncorrectable":  "uncorrectable sectors",
	"Reported_Uncorrect":     "uncorrectable errors",
}

// nvmeWarnings describes the bits of NVMe's critical warning, lowest first.
var nvmeWarnings = []string{
	"spare blocks are low", "temperature is out of range", "reliability is degraded",
	"media are read-only", "memory backup has failed", "persistent memory is read-only",
}

// answer is the part of smartctl's JSON that a verdict needs.
type answer struct {
	Smartctl struct {
		Messages []struct {
			String string `json:"string"`
		} `json:"messages"`
	} `json:"smartctl"`
	Status *struct {
		Passed bool `json:"passed"`
	} `json:"smart_status"`
	ATA struct {
		Table []attribute `json:"table"`
	} `json:"ata_smart_attributes"`
	NVMe struct {
		CriticalWarning int `json:"critical_warning"`
	} `json:"nvme_smart_health_information_log"`
	GrownDefects int64 `json:"scsi_grown_defect_list"`
	Temperature  struct {
		Current int `json:"current"`
	} `json:"temperature"`
}

type attribute struct {
	Name string `json:"name"`
	Raw  struct {
		Value int64 `json:"value"`
	} `json:"raw"`
}

func judge(exit int, output []byte) Report {
	var a answer
	err := json.Unmarshal(output, &a)
	switch {
	case exit == exitAsleep:
		return Report{Verdict: Asleep}
	case exit == exitNoPowerMode:
		return unknown("the disk cannot say whether it sleeps, so it was not asked")
	case exit&(bitBadArguments|bitOpenFailed) != 0:
		return unknown("smartctl: %s", a.complaint(exit))
	}
	if reasons := a.faults(exit); len(reasons) > 0 {
		return Report{Verdict: Failing, Reasons: reasons, Temperature: a.Temperature.Current}
	}
	switch {
	case err != nil:
		return unknown("smartctl's answer is not understood: %v", err)
	case a.Status == nil:
		return unknown("smartctl: %s", a.complaint(exit))
	}
	return Report{Verdict: Good, Temperature: a.Temperature.Current}
}

func (a answer) complaint(exit int) string {
	for _, m := range a.Smartctl.Messages {
		if line, _, _ := strings.Cut(strings.TrimSpace(m.String), "\n"); line != "" {
			return line
		}
	}
	if exit&bitBadArguments != 0 {
		return "the command line was refused; version 7.3 or later is needed"
	}
	return fmt.Sprintf("no health status (exit status %d)", exit)
}

func (a answer) faults(exit int) []string {
	var reasons []string
	if exit&bitDiskFailing != 0 || (a.Status != nil && !a.Status.Passed) {
		reasons = append(reasons, "overall health check failed")
	}
	if exit&bitPrefail != 0 {
		reasons = append(reasons, "a pre-failure attribute is past its threshold")
	}
	for _, attr := range a.ATA.Table {
		// Some drives pack other counters into the raw value's upper words.
		if what, count := sectorCounts[attr.Name], attr.Raw.Value&0xffff; what != "" && count > 0 {
			reasons = append(reasons, fmt.Sprintf("%s: %d", what, count))
		}
	}
	if a.GrownDefects > 0 {
		reasons = append(reasons, fmt.Sprintf("reallocated sectors: %d", a.GrownDefects))
	}
	for bit, what := range nvmeWarnings {
		if a.NVMe.CriticalWarning&(1<<bit) != 0 {
			reasons = append(reasons, "NVMe critical warning: "+what)
		}
	}
	return reasons
}
