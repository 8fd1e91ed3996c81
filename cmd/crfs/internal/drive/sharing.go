package drive

import (
	"fmt"
	"slices"
	"strings"

	"crfs/cmd/crfs/internal/report"
)

// A Member is a directory, and the Fates of its Backing.
type Member struct {
	Path  string
	Fates []Fate
}

type group struct {
	fate  Fate
	paths []string
}

// Sharing groups members by what they rest on, the largest group first.
type Sharing []group

// Share finds which members fail together.
func Share(members []Member) (s Sharing) {
	for _, m := range members {
		for _, fate := range slices.Compact(m.Fates) {
			i := slices.IndexFunc(s, func(g group) bool { return g.fate == fate })
			if i < 0 {
				i, s = len(s), append(s, group{fate: fate})
			}
			s[i].paths = append(s[i].paths, report.Quote(m.Path))
		}
	}
	slices.SortStableFunc(s, func(a, b group) int { return len(b.paths) - len(a.paths) })
	return s
}

// Without returns the groups as they are without some members.
func (s Sharing) Without(paths []string) (rest Sharing) {
	for _, g := range s {
		g.paths = slices.DeleteFunc(slices.Clone(g.paths), func(quoted string) bool {
			return slices.ContainsFunc(paths, func(path string) bool { return report.Quote(path) == quoted })
		})
		if len(g.paths) > 0 {
			rest = append(rest, g)
		}
	}
	slices.SortStableFunc(rest, func(a, b group) int { return len(b.paths) - len(a.paths) })
	return rest
}

// Warnings has a line for each device that holds several members.
func (s Sharing) Warnings() (lines []string) {
	for _, g := range s {
		what := "a device (" + g.fate.device + ")"
		if g.fate.device == "" {
			what = "a filesystem"
		}
		if len(g.paths) > 1 {
			lines = append(lines, fmt.Sprintf("%s share %s, so they will fail together; for real protection, give each its own disk", strings.Join(g.paths, ", "), what))
		}
	}
	return lines
}

// Survives returns how many devices are sure to be spared by a pool that can spare margin members.
func (s Sharing) Survives(margin int) (devices int) {
	for _, g := range s {
		margin -= len(g.paths)
		if margin < 0 {
			break
		}
		devices++
	}
	return devices
}
