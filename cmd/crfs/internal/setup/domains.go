package setup

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/place"
	"crfs/internal/location"
	"crfs/internal/placement"
)

// An Enclosure is one --domain flag. Its disks are spelt as the owner typed them.
type Enclosure struct {
	Name  string
	Disks []string
}

// ParseEnclosure reads NAME=DISK,DISK.
func ParseEnclosure(text string) (Enclosure, error) {
	name, list, _ := strings.Cut(text, "=")
	e := Enclosure{name, strings.Split(list, ",")}
	if slices.Contains(e.Disks, "") {
		return e, errors.New("write NAME=DISK,DISK")
	}
	return e, placement.CheckEnclosure(name)
}

// seatsOf numbers disks as a new pool would, and puts them in their enclosures. The last of them are fast.
// A size that is given several times stands for another disk each time.
func seatsOf(disks []string, fast int, enclosures []Enclosure) ([]placement.Seat, error) {
	seats, known := make([]placement.Seat, len(disks)), make([]string, len(disks))
	for i, disk := range disks {
		seats[i] = placement.Seat{ID: placement.MemberID(i + 1), Home: placement.Home{Host: location.HostOf(disk)}, Fast: i >= len(disks)-fast}
		if len(enclosures) > 0 {
			known[i] = canonical(disk)
		}
	}
	for _, e := range enclosures {
		for _, disk := range e.Disks {
			name := canonical(disk)
			i := slices.IndexFunc(seats, func(s placement.Seat) bool { return known[s.ID-1] == name && s.Enclosure == "" })
			switch {
			case i >= 0:
				seats[i].Enclosure = e.Name
			case slices.Contains(known, name):
				return nil, fmt.Errorf("--domain names %q more often than it is among the disks", disk)
			default:
				return nil, fmt.Errorf("--domain %s names %q, which is not among the disks", e.Name, disk)
			}
		}
	}
	return seats, nil
}

// canonical returns one spelling of a disk.
func canonical(disk string) string {
	path, err := config.ExpandDisk(disk)
	if err != nil {
		return disk
	}
	if location.IsFar(path) {
		return path
	}
	return place.Real(path)
}

// enclosuresOf returns the names of those that the paths, one for each seat, are in.
func enclosuresOf(paths []string, seats []placement.Seat) map[string]string {
	names := map[string]string{}
	for i, s := range seats {
		if s.Enclosure != "" {
			names[paths[i]] = s.Enclosure
		}
	}
	return names
}

// newRule returns the codes for a new pool, or says why it could not survive the loss of a domain.
func (c Choice) newRule(seats []placement.Seat) (placement.Rule, error) {
	if staying(seats) == 1 {
		return c.alone()
	}
	rule, err := c.ruleOver(seats)
	if err != nil {
		return rule, err
	}
	if err := rule.Unsurvivable(seats); errors.Is(err, placement.ErrNoDomains) {
		return rule, fmt.Errorf("--survive-domain needs domains, and %w; name each enclosure with --domain NAME=DISK,DISK", err)
	} else if err != nil {
		return rule, fmt.Errorf("these disks cannot survive the loss of a domain: %w", err)
	}
	return rule, nil
}

// ruleOver is rule for disks in domains. A code that needs a width, and is given none, gets the widest that those allow.
func (c Choice) ruleOver(seats []placement.Seat) (placement.Rule, error) {
	rule, err := c.rule(staying(seats))
	if err != nil || c.SurviveDomain != On {
		return rule, err
	}
	rule.SurviveDomain = true
	if rule.Auto || c.Width != 0 {
		return rule.Over(seats), nil
	}
	c.Width = rule.Code.N
	return c.widest(seats)
}

// widest takes the width as a limit, where the domains do not allow that one.
func (c Choice) widest(seats []placement.Seat) (placement.Rule, error) {
	for narrower := c; c.SurviveDomain == On && narrower.Width >= 2; narrower.Width-- {
		if rule, err := narrower.ruleOver(seats); err == nil && rule.Unplaceable(seats) == nil {
			return rule, nil
		}
	}
	return c.ruleOver(seats)
}

func staying(seats []placement.Seat) (count int) {
	for _, s := range seats {
		if !s.Leaving && !s.Fast {
			count++
		}
	}
	return count
}

// beside returns another rule for the same pool as chosen, or says that its domains do not allow that one.
func beside(chosen, other placement.Rule, seats []placement.Seat) (placement.Rule, error) {
	if !chosen.SurviveDomain {
		return other, nil
	}
	other.SurviveDomain = true
	return other.Over(seats), other.Unplaceable(seats)
}

// domainsNote says what the loss of a domain means for a new pool, or is empty if that has none.
func domainsNote(rule placement.Rule, seats []placement.Seat) string {
	var names []string
	for _, d := range placement.Divide(seats) {
		names = append(names, d.Name)
	}
	switch {
	case len(names) == 0 || rule.Code.Tolerance() == 0:
		return ""
	case !rule.SurviveDomain:
		return fmt.Sprintf("Its stripes take no heed of the domains (%s). --survive-domain lets any one of those fail whole.", strings.Join(names, ", "))
	}
	note := fmt.Sprintf("Any one domain may fail whole (%s), as no stripe has more than %d of its shards in one.", strings.Join(names, ", "), rule.Code.Tolerance())
	if why := rule.Restless(seats); why != nil {
		note += fmt.Sprintf(" The hard disks will not rest, as %v.", why)
	}
	return note
}
