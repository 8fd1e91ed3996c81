package report

import (
	"fmt"
	"strings"
)

// A Domain is a host or an enclosure, whose disks may fail together.
type Domain struct {
	Name   string   `json:"name"`
	Kind   string   `json:"kind"` // host or enclosure
	Disks  []string `json:"disks"`
	Online int      `json:"online"` // how many of those
}

// Summary names the domain, and says how many of its disks are there.
func (d Domain) Summary() string {
	if d.Online == len(d.Disks) {
		return fmt.Sprintf("%s (%s)", d.Name, Count(int64(d.Online), "disk"))
	}
	return fmt.Sprintf("%s (%d of %s online)", d.Name, d.Online, Count(int64(len(d.Disks)), "disk"))
}

// DomainList is empty for a pool that has none.
func (s Status) DomainList() string {
	var parts []string
	for _, d := range s.Domains {
		parts = append(parts, d.Summary())
	}
	return strings.Join(parts, ", ")
}

// DomainSummary says how many may fail.
func (s Status) DomainSummary() string {
	if len(s.Domains) == 0 || s.NoParity {
		return ""
	}
	noun := s.Domains[0].Kind
	for _, d := range s.Domains {
		if d.Kind != noun {
			noun = "domain"
		}
	}
	switch {
	case s.DomainRedundancy > 0:
		return "any " + Count(int64(s.DomainRedundancy), noun) + " may fail whole"
	case s.SurviveDomain || s.State != Healthy:
		return "not every " + noun + " may fail now"
	}
	return "not every " + noun + " may fail; see crfs convert --survive-domain"
}
