package placement

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// A Home is what a member fails together with.
type Home struct {
	Host      string // empty for the one that mounts the pool
	Enclosure string // as the owner has named it, if at all
}

var enclosureName = regexp.MustCompile(`^[A-Za-z0-9][\w.-]{0,31}$`)

// CheckEnclosure says why an enclosure cannot have a name.
func CheckEnclosure(name string) error {
	if !enclosureName.MatchString(name) {
		return fmt.Errorf("%.40q is no name for a domain: that has up to 32 letters, digits and . _ -, and begins with a letter or digit", name)
	}
	return nil
}

// A Seat is a member, as far as its domain goes.
type Seat struct {
	ID MemberID
	Home
	Leaving, Fast bool
}

func (s Seat) votes() bool { return !s.Leaving && !s.Fast }
func (s Seat) leads() bool { return !s.Leaving && s.Fast }

// ThisHost is the name of the domain that the mounting host is.
const ThisHost = "this host"

// A Domain is members that may be lost together.
type Domain struct {
	Name  string
	Host  bool // else it is an enclosure
	Here  bool // the host's receipt goes with it
	Seats []Seat
}

func (d Domain) String() string {
	switch {
	case d.Name == ThisHost:
		return d.Name
	case d.Host:
		return fmt.Sprintf("the host %q", d.Name)
	}
	return fmt.Sprintf("the enclosure %q", d.Name)
}

// Has reports whether a member lies in it.
func (d Domain) Has(id MemberID) bool {
	return slices.ContainsFunc(d.Seats, func(s Seat) bool { return s.ID == id })
}

// Divide returns the domains, by name. The mounting host is one only if some shards lie elsewhere. A host takes its
// enclosures with it, and hosts that share an enclosure's name go together. Members in no domain are left out.
func Divide(seats []Seat) (all []Domain) {
	spansHosts := slices.ContainsFunc(seats, func(s Seat) bool { return s.Host != "" && !s.Fast })
	host := func(s Seat) string {
		if spansHosts {
			return cmp.Or(s.Host, ThisHost)
		}
		return s.Host
	}
	var groups [][]Seat
	for _, s := range seats {
		if host(s) == "" && s.Enclosure == "" {
			continue
		}
		joined := []Seat{s}
		groups = slices.DeleteFunc(groups, func(group []Seat) bool {
			shares := slices.ContainsFunc(group, func(o Seat) bool {
				return host(s) != "" && host(o) == host(s) || s.Enclosure != "" && o.Enclosure == s.Enclosure
			})
			if shares {
				joined = append(joined, group...)
			}
			return shares
		})
		groups = append(groups, joined)
	}
	for _, group := range groups {
		all = append(all, domainOf(group, host))
	}
	slices.SortStableFunc(all, func(a, b Domain) int { return cmp.Compare(a.Name, b.Name) })
	return all
}

func domainOf(seats []Seat, host func(Seat) string) Domain {
	slices.SortFunc(seats, func(a, b Seat) int { return cmp.Compare(a.ID, b.ID) })
	var hosts []string
	for _, s := range seats {
		if host(s) != "" {
			hosts = append(hosts, host(s))
		}
	}
	slices.Sort(hosts)
	name := cmp.Or(strings.Join(slices.Compact(hosts), " + "), seats[0].Enclosure)
	return Domain{Name: name, Host: len(hosts) > 0, Here: slices.Contains(hosts, ThisHost), Seats: seats}
}

// Seats returns those of all members, the fast ones too.
func (p *Pool) Seats() (seats []Seat) {
	for i, m := range slices.Concat(p.Members, p.Fast) {
		seats = append(seats, Seat{ID: m.ID, Home: m.Home, Leaving: m.Leaving, Fast: i >= len(p.Members)})
	}
	return seats
}
