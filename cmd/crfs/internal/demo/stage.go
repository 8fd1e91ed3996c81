package demo

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"crfs/cmd/crfs/internal/place"
	"crfs/cmd/crfs/internal/report"
)

const mountName = "pool"

// A stage is the temporary directory that the story plays in.
type stage struct {
	ctx     context.Context
	out     io.Writer
	program string
	dir     string
	env     []string // added to that of each command
	mounted bool
	sums    map[string][sha256.Size]byte // of every file in the pool
	jointly rebuild

	hostNames []string // pairs of a location on another host, and how it is shown
}

func newStage(ctx context.Context, out io.Writer) (*stage, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	temp, err := filepath.Abs(os.TempDir())
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp(place.Real(temp), "crfs-demo-")
	if err != nil {
		return nil, fmt.Errorf("%w; set TMPDIR to a directory with some room", err)
	}
	s := &stage{ctx: ctx, out: out, program: program, dir: dir, sums: map[string][sha256.Size]byte{}}
	if err := os.Mkdir(s.path(mountName), 0o700); err != nil {
		return nil, errors.Join(err, s.clear())
	}
	return s, nil
}

func (s *stage) path(names ...string) string { return filepath.Join(s.dir, filepath.Join(names...)) }

func (s *stage) say(format string, args ...any) { fmt.Fprintf(s.out, "   "+format+"\n", args...) }

// run lets a command finish even after Ctrl-C, so that it is always known whether the pool is mounted.
func (s *stage) run(want int, args ...string) ([]byte, error) {
	cmd := exec.Command(s.program, args...)
	var stderr bytes.Buffer
	cmd.Dir, cmd.Stderr, cmd.SysProcAttr = s.dir, &stderr, &syscall.SysProcAttr{Setpgid: true}
	cmd.Env = slices.Concat(os.Environ(), s.env, []string{"CRFS_CONFIG=" + s.path("mount.toml"), "NOTIFY_SOCKET="})
	stdout, err := cmd.Output()
	if cmd.ProcessState.ExitCode() != want {
		return nil, errors.Join(fmt.Errorf("crfs %s did not exit with %d:\n%s%s", args[0], want, stdout, &stderr), err)
	}
	return stdout, nil
}

// command returns a step that shows a command and its output.
func (s *stage) command(want int, args ...string) func() error {
	return func() error {
		s.say("$ crfs %s", report.Command(args...))
		stdout, err := s.run(want, args...)
		s.show(string(stdout))
		return err
	}
}

// show leaves out the advice on what to type next.
func (s *stage) show(output string) {
	shorten := strings.NewReplacer(append(s.hostNames, s.dir+"/", "", "DISK "+strings.Repeat(" ", len(s.dir)), "DISK")...)
	for line := range strings.Lines(shorten.Replace(output)) {
		if label, _, _ := strings.Cut(strings.TrimSpace(line), ":"); !slices.Contains([]string{"", "Next", "next", "action"}, label) {
			s.say("  %s", strings.TrimRight(line, "\n"))
		}
	}
}

// ask decodes the JSON of a command, whose exit code must be that of state.
func (s *stage) ask(command string, state report.State, into any) error {
	stdout, err := s.run(report.Status{State: state}.ExitCode(), command, "--json")
	if err != nil {
		return err
	}
	return json.Unmarshal(stdout, into)
}

func (s *stage) mount(flags ...string) func() error {
	return func() error {
		err := s.command(0, slices.Concat([]string{"mount", "--daemon"}, flags, []string{mountName})...)()
		s.mounted = err == nil
		return err
	}
}

func (s *stage) unmount() error {
	err := s.command(0, "unmount", mountName)()
	s.mounted = err != nil
	return err
}

func (s *stage) expect(state report.State, redundancy int) func() error {
	return func() error {
		var got report.Status
		if err := s.ask("status", state, &got); err != nil {
			return err
		}
		if got.State != state || got.Redundancy != redundancy {
			return fmt.Errorf("the pool is %s with a redundancy of %d, and should be %s with %d", got.State, got.Redundancy, state, redundancy)
		}
		return nil
	}
}

func (s *stage) clear() error {
	if s.mounted {
		if _, err := s.run(0, "unmount", mountName); err != nil {
			return fmt.Errorf("%q is left behind: %w", s.dir, err)
		}
	}
	return os.RemoveAll(s.dir)
}
