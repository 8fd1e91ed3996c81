package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"crfs/cmd/crfs/internal/report"
)

const hosts = 8

// RunOnHosts is Run for a story in which each disk has a host of its own: a crfs serve on this machine.
func RunOnHosts(ctx context.Context, out io.Writer) error { return tell(ctx, out, (*stage).onHosts) }

func (s *stage) onHosts() []scene {
	return []scene{
		{"Make a pool on eight hosts, and write to it", s.createOnHosts},
		{"Lose two disks, and have the hosts rebuild both together", s.cooperate},
		{"Lose the same two again, and rebuild them one after the other", s.cooperateInTurn},
		{"Scrub on the hosts", s.scrubOnHosts},
		{"Take away four of the original disks", s.halveHosts},
	}
}

func (s *stage) createOnHosts() error {
	// This takes the place of ssh, and ignores what that would be told. With no address from ssh, a host listens on the loopback.
	s.env = []string{`CRFS_SSH=sh -c 'exec "$CRFS_DEMO" serve "$CRFS_DEMO_DIR"' ssh`, "CRFS_DEMO=" + s.program, "CRFS_DEMO_DIR=" + s.dir, "SSH_CONNECTION="}
	args := []string{"init", "--code", "mscr", "--index", "index"}
	for i := 1; i <= hosts; i++ {
		host := fmt.Sprint("ssh://host", i)
		args, s.hostNames = append(args, host+s.path(diskName(i))), append(s.hostNames, host+s.dir, host)
		if err := os.Mkdir(s.path(diskName(i)), 0o700); err != nil {
			return err
		}
	}
	s.say("Each host is a crfs serve on this machine, and its disk a directory in %s.", report.Quote(s.dir))
	s.say("$ crfs init --code mscr ssh://host1/disk1 ... ssh://host%d/disk%[1]d", hosts)
	_, err := s.run(0, args...)
	if err != nil {
		return err
	}
	return steps(s.holdOffRepair, s.mount(), s.writeFilms, s.unmount)
}

func (s *stage) writeFilms() error {
	s.say("Writing two films.")
	return errors.Join(s.writeFile("video/holiday.mkv", 40<<20, nil), s.writeFile("video/wedding.mkv", 23<<20, nil))
}

func (s *stage) cooperate() error {
	s.jointly = rebuild{blanks: []int{1, 5}, state: report.Healthy}
	if err := steps(s.pull(1, 5), s.mount(), s.repair(&s.jointly), s.expect(report.Healthy, 4)); err != nil {
		return err
	}
	r := s.jointly.Outcome
	if r.Decoded > 0 || r.Exchanged == 0 || r.Network > 2*r.Written || r.Mounting > r.Network/20 {
		return fmt.Errorf("the hosts did not rebuild by themselves: %+v", r)
	}
	s.say("Phase 1: each of the six helpers sent each newcomer a quarter of a shard: %s.", report.Bytes(r.Downloaded))
	s.say("Phase 2: the two newcomers sent each other a quarter of a shard: %s.", report.Bytes(r.Exchanged))
	s.say("The mounting host directed them, and checked each new shard against the others: %s.", report.Bytes(r.Mounting))
	s.say("That is %.2f bytes for each byte rebuilt. The bound is 1.75, and decoding would move 2.5.", perByte(r.Network, r.Written))
	return nil
}

func perByte(moved, written int64) float64 { return float64(moved) / float64(written) }

func (s *stage) cooperateInTurn() error {
	first, second := rebuild{blanks: []int{1}, state: report.Degraded}, rebuild{blanks: []int{5}, state: report.Healthy}
	if err := steps(s.unmount, s.pull(1, 5), s.mount(), s.repair(&first), s.repair(&second), s.expect(report.Healthy, 4)); err != nil {
		return err
	}
	once, twice := s.jointly.Network, first.Network+second.Network
	if once >= twice {
		return fmt.Errorf("one pass moved %d bytes, and two passes %d", once, twice)
	}
	s.say("Two passes moved %s and one pass %s: the exchange saved %d%%.", report.Bytes(twice), report.Bytes(once), report.Percent(twice-once, twice))
	return nil
}

func (s *stage) scrubOnHosts() error {
	var scrub report.Outcome
	s.say("$ crfs scrub")
	if err := s.ask("scrub", report.Healthy, &scrub); err != nil {
		return err
	}
	if scrub.Checked == 0 || scrub.Found > 0 {
		return errors.New("the scrub did not find the pool sound")
	}
	s.say("The hosts read %s, and a few bytes from each shard showed that the parity is right.", report.Bytes(scrub.Checked))
	return nil
}

func (s *stage) halveHosts() error {
	return steps(
		s.unmount, s.pull(2, 3, 4, 6),
		func() error { s.say("Every byte now depends on the two disks that were rebuilt."); return nil },
		s.mount("--read-only"), s.verify, s.expect(report.Degraded, 0), s.unmount,
	)
}
