package boot

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// generate runs the generator for a pool named home. In the lines of fstab, CONFIG stands for its config.
func generate(t *testing.T, config, fstab string) (out string, err error) {
	t.Helper()
	dir := t.TempDir()
	path := filepath.Join(dir, "home.toml")
	t.Setenv("LIBMOUNT_FSTAB", filepath.Join(dir, "fstab"))
	for name, text := range map[string]string{"home.toml": config, "not a name.toml": config, "fstab": strings.ReplaceAll(fstab, "CONFIG", path)} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	out = t.TempDir()
	return out, Generate(out, dir)
}

// expect looks for lines in a unit's drop-in. One that starts with "!" must not be there.
func expect(t *testing.T, out, unit string, lines ...string) {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(out, unit+".d", "50-crfs.conf"))
	for _, line := range lines {
		line, unwanted := strings.CutPrefix(line, "!")
		if err != nil || strings.Contains(string(text), line) == unwanted {
			t.Errorf("%s should have %q: %v; it has (%v):\n%s", unit, line, !unwanted, err, text)
		}
	}
}

const twoDisks = `disks = ["/bays/a/pool", "/bays/far"]` + "\n"

func TestAPoolStartsAfterEveryMountThatMayHoldADisk(t *testing.T) {
	out, err := generate(t, twoDisks, "")
	if units, _ := os.ReadDir(out); err != nil || len(units) != 1 {
		t.Fatal(units, err)
	}
	expect(t, out, "crfs@home.service", "After=bays.mount", "After=bays-a.mount", "After=bays-a-pool.mount", "!Requires", "!network", "!mnt-home.mount")
}

func TestOnlyAMountThatBootDoesNotWaitForWaitsForTheNetwork(t *testing.T) {
	out, err := generate(t, twoDisks, "host:/ /bays/far fuse.sshfs defaults\nCONFIG /early crfs x-systemd.mount-timeout=5\nCONFIG /late crfs nofail\n")
	if err != nil {
		t.Fatal(err)
	}
	expect(t, out, "early.mount", "After=bays-a.mount", "!bays-far.mount", "!network", "!TimeoutSec")
	expect(t, out, "late.mount", "After=bays-far.mount", "Wants=network-online.target", "TimeoutSec=1h")
}

func TestABadConfigIsReportedAndCostsTheOthersNothing(t *testing.T) {
	out, err := generate(t, twoDisks, "/no/such.toml /broken crfs nofail\nCONFIG /sound crfs nofail\n")
	if err == nil || !strings.Contains(err.Error(), "/no/such.toml") {
		t.Errorf("got %v", err)
	}
	expect(t, out, "sound.mount", "After=bays-a.mount")
}

func TestWhichAddressesNeedTheNetwork(t *testing.T) {
	for listen, want := range map[string]bool{"": false, ":80": false, "localhost:80": false, "[::1]:80": false, "0.0.0.0:80": false, "192.0.2.1:80": true, "nas:80": true} {
		if needsAddress(listen) != want {
			t.Errorf("%q: want %v", listen, want)
		}
	}
}

func TestAPoolWithADiskOnAnotherHostWaitsForTheNetwork(t *testing.T) {
	out, err := generate(t, `disks = ["/bays/a", "ssh://pi/mnt/b"]`, "CONFIG /late crfs _netdev\n")
	if err != nil {
		t.Fatal(err)
	}
	for _, unit := range []string{"crfs@home.service", "late.mount"} {
		expect(t, out, unit, "After=bays-a.mount", "Wants=network-online.target", "After=network-online.target", "!mnt-b")
	}
}
