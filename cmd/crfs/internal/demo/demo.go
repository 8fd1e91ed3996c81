// Package demo tells the story of a pool that loses disks, by running the real commands on
// temporary directories and checking what they did.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"crfs/cmd/crfs/internal/report"
)

const disks = 6

// Run tells the story on out, and leaves nothing behind, even if ctx ends.
func Run(ctx context.Context, out io.Writer) error { return tell(ctx, out, (*stage).onDisks) }

// A scene is one numbered part of a story.
type scene struct {
	title string
	play  func() error
}

func tell(ctx context.Context, out io.Writer, story func(*stage) []scene) (err error) {
	s, err := newStage(ctx, out)
	if err != nil {
		return err
	}
	start := time.Now()
	err = s.play(story(s))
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

func (s *stage) onDisks() []scene {
	return []scene{
		{"Make a pool of six disks, and mount it", s.create},
		{"Write files, change some, and mount again", s.fill},
		{"Lose one disk, and rebuild it from less than plain decoding reads", s.rebuildOne},
		{"Pull two disks in the middle of a copy", s.lose},
		{"Put in two blank disks, and rebuild both in one pass", s.rebuildJointly},
		{"Lose the same two again, and rebuild them one after the other", s.rebuildInTurn},
		{"Take away the last three original disks", s.halve},
	}
}

func (s *stage) play(scenes []scene) error {
	for i, scene := range scenes {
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

func (s *stage) halve() error {
	return steps(
		s.unmount, s.pull(3, 4, 5),
		func() error { s.say("The three that are left were all blank a moment ago."); return nil },
		s.mount("--read-only"), s.verify, s.expect(report.Degraded, 0), s.unmount,
	)
}

func diskName(i int) string { return fmt.Sprintf("disk%d", i) }

func (s *stage) pull(numbers ...int) func() error {
	return func() error {
		for _, i := range numbers {
			s.say("Pulling %s.", diskName(i))
			gone, err := os.MkdirTemp(s.dir, "pulled")
			if err != nil {
				return err
			}
			if err := os.Rename(s.path(diskName(i)), filepath.Join(gone, "disk")); err != nil {
				return err
			}
			// The daemon may still add a file; clear removes what stays.
			_ = os.RemoveAll(gone)
		}
		return nil
	}
}
