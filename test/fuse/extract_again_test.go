package fuse_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// extractListing shows all attributes of dest/own/home and below, but for the access times, which it changes.
func extractListing(t *testing.T, dest string) string {
	t.Helper()
	return tool(t, "sh", "-ec", `cd "$0"; ls -A . own; cd own; find home -printf '%p %M %U:%G %n %T@ %l\n' | sort
		find home | sort | xargs getfattr -hd -m - -e hex`, dest)
}

func TestASecondExtractFinishesWhatWasCutShort(t *testing.T) {
	t.Parallel()
	needTools(t, "setfacl", "setfattr", "getfattr")
	p := onDirs(t, 2).init().mount()
	disk := p.addLoop(64 * mib)
	tool(t, "sh", "-ec", `cd "$0"; mkdir -p own/home/done own/home/anna/photos; cd own/home
		echo a >done/file; head -c 9M /dev/urandom >anna/photos/big; ln -s big anna/photos/symlink; ln done/file anna/link
		chown -hR 1000:1001 .; chmod 2750 anna; setfacl -m u:55:rx,d:u:56:r anna; setfattr -n user.tag -v x anna
		find . -depth -exec touch -hd 2001-01-01 {} +`, p.mnt)
	dest, filler := filepath.Join(disk, "out"), filepath.Join(disk, "filler")
	p.run("extract", dest).exits(exitOK)
	want := extractListing(t, dest)

	fill := func() {
		var stat unix.Statfs_t
		check(t, unix.Statfs(disk, &stat))
		check(t, writeDurably(filler, make([]byte, int(stat.Bavail)*int(stat.Bsize)-mib)))
	}
	cuts := map[string]func(){
		"a full disk": func() {
			fill()
			p.run("extract", dest).exits(exitFailed).says("takes no more")
			check(t, os.Remove(filler))
			check(t, syncPath(disk))
		},
		"a quota that refuses an xattr": func() {
			r, _ := p.extractTraced(dest, "-e", "trace=lsetxattr", "-e", "inject=lsetxattr:error=EDQUOT")
			r.says("quota")
		},
	}
	for call := range strings.FieldsSeq("mkdirat pwrite64 symlinkat fchownat renameat2 syncfs linkat lsetxattr unlinkat") {
		cuts["a kill at "+call] = func() { p.extractKilledAt(call, dest) }
	}
	for name, cut := range cuts {
		own := filepath.Join(dest, "own")
		check(t, os.RemoveAll(dest))
		check(t, syncPath(disk))
		check(t, os.MkdirAll(own, 0o700)) // as an unfinished folder looks
		cut()
		p.run("extract", dest).exits(exitOK)
		if stat := cliStat(t, filepath.Join(own, "home/done/file")); stat.Atim != stat.Mtim {
			t.Errorf("after %s, a file has lost its access time", name)
		}
		if mode := cliStat(t, own).Mode; mode != unix.S_IFDIR|0o700 {
			t.Errorf("after %s, the owner's folder has mode %o", name, mode)
		}
		if got := extractListing(t, dest); got != want {
			t.Errorf("after %s, the tree is\n%s\nwant\n%s", name, got, want)
		}
	}
}
