package fuse_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
)

func TestAHostUnderTwoNamesIsNotTwoDomains(t *testing.T) {
	t.Parallel()
	p := onHosts(t, 3)
	h := p.host(0)
	p.addFarDir(h, "second")
	right, alias := p.disks[3], fmt.Sprintf("ssh://%s%s", h.Address, p.dirs[3])
	p.disks = p.disks[:3]
	const twice = "lie on one host"
	slip := []string{"--survive-domain", p.disks[0], p.disks[1], alias}
	p.crfs(append([]string{"plan"}, slip...)...).exits(exitFailed).says(twice)
	p.run("init", append([]string{"--index", p.index}, slip...)...).exits(exitFailed).says(twice)

	p.initSurviving(nil).mount()
	want := writeTree(t, p.mnt, 1, 5, 2*mib)
	p.run("disk add", alias).exits(exitFailed).says(twice)
	p.run("disk replace", p.disks[1], alias).exits(exitFailed).says(twice)
	p.run("disk add", right).exits(exitOK)
	p.expectDomainRedundancy(1)
	p.unmount()

	config, err := os.ReadFile(p.config)
	check(t, err)
	check(t, os.WriteFile(p.config, []byte(strings.Replace(string(config), right, alias, 1)), 0o600))
	p.mount()
	p.expectDomainRedundancy(0)
	p.run("status").says(twice, "in the config")
	p.run("disk add", "--dry-run", p.addFarDir(h, "third")).exits(exitOK)
	p.run("convert", "--survive-domain=false").exits(exitOK)
	p.run("convert", "--survive-domain").exits(exitFailed).says(twice)
	expectTree(t, p.mnt, want)
}

func TestThisHostUnderANameIsStillThisHost(t *testing.T) {
	t.Parallel()
	p := newPool(t)
	p.env = append(p.env, fmt.Sprintf(`CRFS_SSH=sh -c 'SSH_CONNECTION="127.0.0.1 1 127.0.0.1 22" exec "$0" serve' %q`, crfsBinary))
	for range 3 {
		p.addDir()
	}
	p.disks[1], p.disks[2] = "ssh://self"+p.disks[1], "ssh://me"+p.disks[2]
	args := slices.Concat([]string{"--index", p.index}, p.disks)
	p.run("init", append(args, "--survive-domain")...).exits(exitFailed).says("plain paths")
	p.run("init", args...).exits(exitOK).says(strings.Join(p.disks, ", ") + " share")
	p.mount()
	check(t, os.Mkdir(p.path("inside"), 0o755))
	p.run("disk add", "--force", "ssh://self"+p.path("inside")).exits(exitFailed).says("this very host")
}

func TestAnHeirTellsItsDiskFromTheFormerHostsAtTheSamePath(t *testing.T) {
	t.Parallel()
	p := newPool(t)
	p.env = append(p.env, fmt.Sprintf(`CRFS_SSH=sh -c 'SSH_CONNECTION= exec "$0" serve' %q`, crfsBinary))
	for range 3 {
		p.addDir()
	}
	common, own := p.disks[0], p.disks[1]
	p.disks[1], p.disks[2] = "ssh://heir"+own, "ssh://third"+p.disks[2]
	p.init().mount()
	want := writeTree(t, p.mnt, 1, 5, 2*mib)
	p.unmount()

	// The heir sees its own disk at the path that the mounting host had.
	check(t, os.Rename(common, common+".gone"))
	check(t, os.Rename(own, common))
	heir := newPool(t)
	heir.env = append(heir.env, p.env[len(p.env)-1])
	former := "ssh://former-host.invalid" + common
	heir.crfs(slices.Concat([]string{"import", "-c", heir.config, "--index", heir.index}, p.suiteFlags("import"), []string{common, p.disks[2]})...).exits(exitOK).says(former)
	heir.run("status").says("Reconnect " + former)
	heir.set(`disk_wait = "0s"`).mount()
	heir.remount()
	if r := heir.run("status").says("Reconnect "+former, "former host (0 of 1"); strings.Contains(r.output(), "ssh://heir") {
		t.Errorf("the heir's own disk is named as absent:\n%s", r.output())
	}
	heir.run("disk replace", former, "ssh://fourth"+t.TempDir()).exits(exitOK).says("healthy")
	expectTree(t, heir.mnt, want)
}
