package fuse_test

import (
	"os"
	"path/filepath"
	"testing"
)

func TestExtractAndIngestRefuseABareMountPoint(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 2).init().mount()
	check(t, os.WriteFile(p.path("file"), []byte("pool"), 0o644))
	bare := scratch(t)
	p.fstab(bare)
	for _, dest := range []string{bare, filepath.Join(bare, "new")} {
		p.run("extract", dest).exits(exitFailed).says("nothing is mounted at", "--force")
	}
	cliExpectEmpty(t, bare)
	p.run("extract", "--force", bare).exits(exitOK)

	p.run("ingest", "--into", "back", scratch(t), bare).exits(exitFailed).says("nothing is mounted at", "--force")
	expectFile(t, filepath.Join(bare, "file"), []byte("pool"))
	p.run("ingest", "--into", "back", "--force", bare).exits(exitOK)
	expectFile(t, p.path("back", "file"), []byte("pool"))
}
