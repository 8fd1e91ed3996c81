package fuse_test

import (
	"bytes"
	"context"
	"errors"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	// patience bounds every wait. Only a failing test uses it up.
	patience = 2 * time.Minute

	nobody = 65534
)

// The exit codes of crfs.
const (
	exitOK         = 0
	exitFailed     = 1
	exitUsage      = 2
	exitDegraded   = 3
	exitUnreadable = 4
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// skipOrFail skips a test that cannot run here, except in CI, where all must.
func skipOrFail(t testing.TB, why string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal(why)
	}
	t.Skip(why)
}

func needRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		skipOrFail(t, "this test needs root")
	}
}

func needTools(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			skipOrFail(t, "this test needs "+name+"; `make test` installs it")
		}
	}
}

func needFUSE(t testing.TB) {
	t.Helper()
	needTools(t, "fusermount3")
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	if err != nil {
		skipOrFail(t, "this test needs FUSE: "+err.Error())
	}
	check(t, device.Close())
}

// scratch is t.TempDir with a short path that other users can reach. Leaving a mount in it fails the test.
func scratch(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "t")
	check(t, err)
	t.Cleanup(func() {
		if left, err := sweep(dir); err != nil || len(left) > 0 {
			t.Errorf("cleaning up: still mounted %q, error %v", left, err)
		}
	})
	check(t, os.Chmod(dir, 0o755))
	return dir
}

// eventually reports whether done came true within patience.
func eventually(done func() bool) bool {
	deadline := time.Now().Add(patience)
	for pause := 5 * time.Millisecond; !done(); pause = min(2*pause, 250*time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(pause)
	}
	return true
}

func waitFor(t testing.TB, what string, done func() bool) {
	t.Helper()
	if !eventually(done) {
		t.Fatalf("waited %v for %s", patience, what)
	}
}

// A result is how a program ended.
type result struct {
	t              testing.TB
	command        string
	code           int
	stdout, stderr string
}

// execute runs a program to its end. The caller judges the exit code.
func execute(t testing.TB, env []string, program string, args ...string) result {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 2*patience)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = append(os.Environ(), env...), &stdout, &stderr, patience
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGQUIT) } // a Go program then says where it hangs
	err := cmd.Run()
	if exit := new(exec.ExitError); ctx.Err() != nil || err != nil && !errors.As(err, &exit) {
		t.Fatalf("%s: %v\n%s%s", cmd, errors.Join(ctx.Err(), err), &stdout, abridge(stderr.String()))
	}
	return result{t, cmd.String(), cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

func abridge(text string) string {
	const most = 6 * kib
	if len(text) <= 2*most {
		return text
	}
	return text[:most] + "\n[...]\n" + text[len(text)-most:]
}

// tool runs a program that must succeed, and returns its standard output.
func tool(t testing.TB, program string, args ...string) string {
	t.Helper()
	return execute(t, nil, program, args...).exits(0).stdout
}

func (r result) output() string { return r.stdout + r.stderr }

func (r result) exits(code int) result {
	r.t.Helper()
	if r.code != code {
		r.t.Fatalf("%s: exit code %d, want %d\n%s", r.command, r.code, code, r.output())
	}
	return r
}

// says expects each phrase on standard output or standard error.
func (r result) says(phrases ...string) result {
	r.t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(r.output(), phrase) {
			r.t.Errorf("%s does not say %q:\n%s", r.command, phrase, r.output())
		}
	}
	return r
}

// asOrdinaryUser runs body without privileges. Under root, that takes running
// this one test again in a new process, as nobody.
func asOrdinaryUser(t *testing.T, body func()) {
	t.Helper()
	if os.Geteuid() != 0 {
		body()
		return
	}
	home := scratch(t)
	check(t, os.Chown(home, nobody, nobody))
	only := "^" + strings.ReplaceAll(regexp.QuoteMeta(t.Name()), "/", "$/^") + "$"
	cmd := exec.Command(testBinary, "-test.v", "-test.run", only)
	cmd.Dir = home
	cmd.Env = append(os.Environ(), ordinaryVariable+"=1", "CRFS_BIN="+crfsBinary, "HOME="+home, "TMPDIR="+home, "XDG_RUNTIME_DIR=")
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	out, err := cmd.CombinedOutput()
	switch {
	case err == nil && bytes.Contains(out, []byte("--- SKIP: "+t.Name()+" ")):
		t.Skipf("as an ordinary user:\n%s", out)
	case err != nil || !bytes.Contains(out, []byte("--- PASS: "+t.Name()+" ")):
		t.Fatalf("as an ordinary user: %v\n%s", err, out)
	}
}
