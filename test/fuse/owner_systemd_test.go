package fuse_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// install lays out the binary under test as `make install` does, and returns the prefix.
func install(t *testing.T) string {
	t.Helper()
	top, err := filepath.Abs("../..")
	check(t, err)
	tree, prefix := scratch(t), scratch(t)
	tool(t, "sh", "-ec", `cd "$0"; mkdir bin; ln -s "$1" bin/crfs; ln -s "$2/packaging" "$2/docs" .; PREFIX="$3" packaging/install add bin/crfs`, tree, crfsBinary, top, prefix)
	return prefix
}

func TestSystemdOrdersAPoolAfterItsDisks(t *testing.T) {
	t.Parallel()
	const fstabGenerator = "/lib/systemd/system-generators/systemd-fstab-generator"
	needTools(t, "systemd-analyze", fstabGenerator)
	prefix, dir, units := install(t), scratch(t), scratch(t)
	for name, text := range map[string]string{
		"nas.toml":    `disks = ["/mnt/usb-1", "/mnt/two/crfs"]` + "\nindex = \"/ssd/index\"\nkey_file = \"/stick/nas.key\"",
		"far.toml":    `disks = ["/mnt/usb-1", "/mnt/share"]`,
		"served.toml": `disks = ["/mnt/usb-1"]` + "\nlisten = \"192.0.2.1:9633\"",
		"fstab": strings.Join([]string{
			"/dev/sdx /mnt/usb-1 ext4 nofail", "/dev/sdy /mnt/two ext4 nofail", "/dev/sdz /ssd ext4 nofail", "host:/x /mnt/share nfs nofail",
			dir + "/nas.toml /srv/nas crfs nofail", dir + "/far.toml /srv/early crfs x-systemd.mount-timeout=5min",
		}, "\n"),
	} {
		check(t, os.WriteFile(filepath.Join(dir, name), []byte(text+"\n"), 0o644))
	}
	env := []string{
		"LIBMOUNT_FSTAB=" + dir + "/fstab", "SYSTEMD_FSTAB=" + dir + "/fstab", "SYSTEMD_PROC_CMDLINE=",
		"SYSTEMD_UNIT_PATH=" + units + ":" + prefix + "/lib/systemd/system:",
	}
	execute(t, env, fstabGenerator, units, units, units).exits(0)
	execute(t, env, prefix+"/lib/systemd/system-generators/crfs-generator", "--configs", dir, units, units, units).exits(exitOK)

	disks := []string{`After: mnt-usb\x2d1.mount`, "After: mnt-two.mount", "After: ssd.mount", "After: stick.mount"}
	network := "After: network-online.target"
	for unit, c := range map[string]struct{ has, lacks []string }{
		"crfs@nas.service":    {disks, []string{network}},
		"crfs@far.service":    {[]string{"After: mnt-share.mount", network, "After: var-lib-crfs.mount"}, nil},
		"crfs@served.service": {[]string{network, "Wants: network-online.target"}, nil},
		"srv-nas.mount":       {append(disks, "TimeoutSec: 1h"), []string{network}},
		"srv-early.mount":     {[]string{disks[0], "TimeoutSec: 5min"}, []string{network, "After: mnt-share.mount"}},
	} {
		r := execute(t, append(env, "SYSTEMD_LOG_LEVEL=debug"), "systemd-analyze", "verify", "--man=no", unit).exits(0).says(c.has...)
		for _, line := range append(c.lacks, "ordering cycle") {
			if strings.Contains(r.stdout, line) {
				t.Errorf("%s has %q", unit, line)
			}
		}
		if required := regexp.MustCompile(`(Requires|BindsTo): (mnt-|ssd).*`).FindString(r.stdout); required != "" {
			t.Errorf("%s has %q", unit, required)
		}
	}
	// A Go program that panics exits with 2.
	if text := tool(t, "cat", prefix+"/lib/systemd/system/crfs@.service"); strings.Contains(text, "RestartPrevent") || !strings.Contains(text, "Restart=on-failure") {
		t.Errorf("a crashed daemon is not always restarted:\n%s", text)
	}
}
