// Package demo tells the story of a pool that loses two disks, by running the real commands on
// temporary directories and checking what they did.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"crfs/cmd/crfs/internal/report"
)

const disks = 6

// Run tells the story on out, and leaves nothing behind, even if ctx ends.
func Run(ctx context.Context, out io.Writer) (err error) {
	s, err := newStage(ctx, out)
	if err != nil {
		return err
	}
	start := time.Now()
	err = s.play()
	if ctx.Err() != nil {
		err = ctx.Err()
	}
	if err := errors.Join(err, s.clear()); err != nil {
		return err
	}
	_, err = fmt.Fprintf(out, "\nAll checks passed in %.0f s, and %s is removed.\nFor your own disks, start with: crfs plan DISK-or-SIZE...\n",
		time.Since(start).Seconds(), report.Quote(s.dir))
	return err
}

func (s *stage) play() error {
	for i, scene := range []struct {
		title string
		play  func() error
	}{
		{"Make a pool of six disks, and mount it", s.create},
		{"Write files, change some, and mount again", s.fill},
		{"Pull two disks in the middle of a copy", s.lose},
		{"Put in two blank disks, and rebuild both in one pass", s.rebuild},
		{"Take away three of the four original disks", s.halve},
	} {
		fmt.Fprintf(s.out, "\n%d. %s\n", i+1, scene.title)
		if err := steps(s.ctx.Err, scene.play); err != nil {
			return err
		}
	}
	return nil
}

func steps(all ...func() error) error {
	for _, step := range all {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (s *stage) create() error {
	args := []string{"init", "--code", "mscr", "--index", "index"}
	for i := 1; i <= disks; i++ {
		args = append(args, diskName(i))
		if err := os.Mkdir(s.path(diskName(i)), 0o700); err != nil {
			return err
		}
	}
	s.say("The disks are directories in %s.", report.Quote(s.dir))
	return steps(s.command(0, args...), s.holdOffRepair, s.mount())
}

// holdOffRepair keeps the daemon from rebuilding before the command that shows the figures.
func (s *stage) holdOffRepair() error {
	f, err := os.OpenFile(s.path("mount.toml"), os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	_, err = f.WriteString("repair.delay = \"1h\"\n")
	return errors.Join(err, f.Close())
}

func (s *stage) fill() error {
	return steps(s.writeFiles, s.changeFiles, s.unmount, s.mount(), s.verify)
}

func (s *stage) lose() error {
	return steps(
		func() error { return s.writeFile("video/copied-meanwhile.mkv", 24<<20, s.pull(1, 2)) },
		func() error { s.say("The copy finished. Mounting again empties every cache."); return nil },
		s.unmount, s.mount(), s.verify,
		s.command(3, "status"), s.expect(report.Degraded, 1),
	)
}

func (s *stage) rebuild() error {
	for _, i := range []int{1, 2} {
		if err := os.Mkdir(s.path(diskName(i)), 0o700); err != nil {
			return err
		}
	}
	s.say("Left alone, the daemon would find them. To rebuild at once:")
	return steps(s.command(0, "repair"), s.expect(report.Healthy, 3), s.command(0, "fsck"))
}

func (s *stage) halve() error {
	return steps(
		s.unmount, s.pull(3, 4, 5),
		func() error { s.say("Two of the three that are left were blank a moment ago."); return nil },
		s.mount("--read-only"), s.verify, s.expect(report.Degraded, 0), s.unmount,
	)
}

func diskName(i int) string { return fmt.Sprintf("disk%d", i) }

func (s *stage) pull(numbers ...int) func() error {
	return func() error {
		for _, i := range numbers {
			s.say("Pulling %s.", diskName(i))
			gone := s.path("pulled-" + diskName(i))
			if err := os.Rename(s.path(diskName(i)), gone); err != nil {
				return err
			}
			// The daemon may still add a file; clear removes what stays.
			_ = os.RemoveAll(gone)
		}
		return nil
	}
}
