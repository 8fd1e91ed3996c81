package demo

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"crfs/cmd/crfs/internal/report"
)

// A rebuild is a run of crfs repair onto some blank disks.
type rebuild struct {
	blanks []int
	state  report.State // that it must leave
	report.Outcome
}

// repair shows the outcome as the command prints it, and keeps its figures.
func (s *stage) repair(r *rebuild) func() error {
	return func() error {
		for _, i := range r.blanks {
			s.say("Putting a blank disk in place of %s.", diskName(i))
			if err := os.Mkdir(s.path(diskName(i)), 0o700); err != nil {
				return err
			}
		}
		s.say("$ crfs repair")
		var after report.Status
		if err := errors.Join(s.ask("repair", r.state, &r.Outcome), s.ask("status", r.state, &after)); err != nil {
			return err
		}
		var text strings.Builder
		err := r.Print(&text, "nothing was rebuilt", after)
		s.show(text.String())
		return err
	}
}

func (s *stage) rebuildOne() error {
	one := rebuild{blanks: []int{6}, state: report.Healthy}
	err := steps(s.pull(6), s.repair(&one), s.expect(report.Healthy, 3))
	if err == nil && one.Read >= one.DecodeRead {
		err = fmt.Errorf("the rebuild read %d bytes, and plain decoding would have read %d", one.Read, one.DecodeRead)
	}
	return err
}

func (s *stage) rebuildJointly() error {
	s.jointly = rebuild{blanks: []int{1, 2}, state: report.Healthy}
	return steps(s.repair(&s.jointly), s.expect(report.Healthy, 3), s.command(0, "fsck"))
}

func (s *stage) rebuildInTurn() error {
	first, second := rebuild{blanks: []int{1}, state: report.Degraded}, rebuild{blanks: []int{2}, state: report.Healthy}
	if err := steps(s.pull(1, 2), s.repair(&first), s.repair(&second), s.expect(report.Healthy, 3)); err != nil {
		return err
	}
	once, twice := s.jointly.Read, first.Read+second.Read
	if once >= twice {
		return fmt.Errorf("one pass read %d bytes, and two passes %d", once, twice)
	}
	s.say("Two passes read %s and one pass %s: rebuilding both at once saved %d%%.", report.Bytes(twice), report.Bytes(once), report.Percent(twice-once, twice))
	return nil
}
