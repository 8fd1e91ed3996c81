package fuse_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// extractTraced extracts under strace, which can end the run at an exact system call. It returns the trace too.
func (p *pool) extractTraced(dest string, options ...string) (result, string) {
	p.t.Helper()
	needTools(p.t, "strace")
	log := filepath.Join(p.dir, "trace")
	r := execute(p.t, p.env, "strace", slices.Concat([]string{"-f", "-o", log}, options,
		[]string{crfsBinary, "extract", "-c", p.config}, p.suiteFlags("extract"), []string{dest})...)
	trace, err := os.ReadFile(log)
	check(p.t, err)
	return r, string(trace)
}

// extractKilledAt kills extract as it first makes the call.
func (p *pool) extractKilledAt(call, dest string) {
	p.t.Helper()
	r, _ := p.extractTraced(dest, "-e", "trace="+call, "-e", "inject="+call+":signal=KILL")
	r.exits(-1)
}

func TestExtractNamesNoFileThatAPowerCutEmpties(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 2).init().mount()
	disk := p.addLoop(64 * mib)
	dest := filepath.Join(disk, "out")
	want := writeTree(t, p.mnt, 1, 20, 3*mib)
	check(t, os.Link(p.path("large-1"), p.path("last")))
	want["last"] = want["large-1"]

	p.extractKilledAt("linkat", dest)
	check(t, writeDurably(filepath.Join(disk, "other"), nil)) // commits ext4's journal, and so the names
	p.pull(2)
	p.plug(2)
	expectFile(t, filepath.Join(dest, "large-1"), mixedBytes(1, 3*mib))
	p.run("extract", dest).exits(exitOK)
	expectTree(t, dest, want)
}

func TestExtractSyncsInBatches(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 2).init().mount()
	const folders = 300 // more than a batch holds
	for i := range folders {
		dir := p.path(strings.Repeat("a", 1+i/20), strings.Repeat("b", 1+i%20))
		check(t, os.MkdirAll(dir, 0o755))
		check(t, os.WriteFile(filepath.Join(dir, "file"), []byte(dir), 0o644))
	}
	check(t, os.Link(p.path("a/b/file"), p.path("link")))
	dest := scratch(t)
	r, trace := p.extractTraced(dest, "--seccomp-bpf", "-e", "trace=syncfs,fsync,fdatasync")
	r.exits(exitOK)
	if syncs := strings.Count(trace, "sync(") + strings.Count(trace, "syncfs("); syncs > 10 {
		t.Errorf("%d syncs for %d files", syncs, folders)
	}
	expectTree(t, dest, readTree(t, p.mnt))
}

func TestExtractNamesNoFileAfterAFailedSync(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 2).init().mount()
	check(t, os.WriteFile(p.path("file"), []byte("pool"), 0o644))
	dest := scratch(t)
	r, _ := p.extractTraced(dest, "-e", "trace=syncfs", "-e", "inject=syncfs:error=EIO")
	r.exits(exitFailed).says("input/output error")
	cliExpectEmpty(t, dest)
}
