package fuse_test

import (
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
)

func TestEveryHelpHasAnExample(t *testing.T) {
	t.Parallel()
	listed := regexp.MustCompile(`(?m)^  ([a-z]+)  +[A-Z]`)
	seen := 0
	var visit func(words ...string)
	visit = func(words ...string) {
		seen++
		help := execute(t, nil, crfsBinary, append(words, "--help")...).exits(exitOK).says("Examples:\n  ").stdout
		for _, match := range listed.FindAllStringSubmatch(help, -1) {
			visit(append(slices.Clone(words), match[1])...)
		}
	}
	if visit(); seen < 25 {
		t.Errorf("found only %d commands in the help", seen)
	}
}

func TestWrongUsage(t *testing.T) {
	t.Parallel()
	p := newPool(t)
	for _, line := range []string{
		"stauts", "disk", "disk ad", "alert", "status extra", "status --jsno", "mount", "unmount", "plan", "extract", "import",
		"disk replace one", "repair --method fast", "init --code raid5 a b", "init --tolerate 0 a b", "mount --force --read-only a",
	} {
		if r := p.crfs(strings.Fields(line)...).exits(exitUsage).says("--help"); r.stdout != "" {
			t.Errorf("crfs %s prints %q as a result", line, r.stdout)
		}
	}
	p.crfs("unmount", "").exits(exitUsage)
	p.crfs("unmount", p.mnt).exits(exitFailed).says("no pool is mounted")
	p.run("status").exits(exitFailed).says(p.config)
}

func TestVersionAndManPages(t *testing.T) {
	t.Parallel()
	dir := scratch(t)
	execute(t, nil, crfsBinary, "version").exits(exitOK).says("crfs ", "format 2", "format 1")
	tool(t, crfsBinary, "man", dir)
	for _, page := range []string{"crfs.1", "crfs-disk-replace.1", "mount.crfs.8"} {
		text, err := os.ReadFile(filepath.Join(dir, page))
		if err != nil || !strings.Contains(string(text), "EXAMPLE") {
			t.Errorf("%s has no example (%v)", page, err)
		}
	}
	execute(t, nil, "cat", filepath.Join(dir, "crfs.1")).says(".SH COMMANDS", "crfs disk replace", ".SH FILES", "/var/lib/crfs")
	execute(t, nil, "cat", filepath.Join(dir, "crfs.toml.5")).says(".TH CRFS.TOML 5", ".TP\n\\fBrepair.delay")
}

func TestAlertTestCommand(t *testing.T) {
	t.Parallel()
	var posts atomic.Int32
	hook := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { posts.Add(1) }))
	defer hook.Close()
	p := onDirs(t, 2).init()
	p.run("alert test").exits(exitFailed).says("alert.command")
	p.set(`alert.webhook = "` + hook.URL + `"`).run("alert test").exits(exitOK).says("webhook: sent")
	p.set(`alert.command = "/bin/false"`).run("alert test").exits(exitFailed).says("command: failed", "webhook: sent")
	p.pull(0)
	p.run("status").exits(exitDegraded)
	if posts.Load() != 2 {
		t.Errorf("the webhook got %d posts, want one from each test and none from status", posts.Load())
	}
}

func TestDemo(t *testing.T) {
	t.Parallel()
	asOrdinaryUser(t, func() {
		needFUSE(t)
		dir := scratch(t)
		execute(t, []string{"TMPDIR=" + dir}, crfsBinary, "demo").exits(exitOK).says("plain decoding", "rebuilding both at once saved", "All checks passed")
		cliExpectEmpty(t, dir)
	})
}

func TestDemoCleansUpOnInterrupt(t *testing.T) {
	t.Parallel()
	needFUSE(t)
	dir := scratch(t)
	demo := exec.Command(crfsBinary, "demo")
	demo.Env, demo.SysProcAttr = append(os.Environ(), "TMPDIR="+dir), &syscall.SysProcAttr{Setpgid: true}
	check(t, demo.Start())
	waitFor(t, "the demo's mount", func() bool {
		found, _ := filepath.Glob(filepath.Join(dir, "*", "pool"))
		return len(found) > 0 && isMounted(found[0])
	})
	check(t, syscall.Kill(-demo.Process.Pid, syscall.SIGINT)) // as a terminal does
	if err := demo.Wait(); demo.ProcessState.ExitCode() != exitFailed {
		t.Errorf("the demo ended with %v", err)
	}
	cliExpectEmpty(t, dir)
}

func cliExpectEmpty(t *testing.T, dirs ...string) {
	t.Helper()
	for _, dir := range dirs {
		if entries, err := os.ReadDir(dir); err != nil || len(entries) > 0 {
			t.Errorf("%s holds %v (%v)", dir, entries, err)
		}
	}
}
