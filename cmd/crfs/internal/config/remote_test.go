package config

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func loadLines(t *testing.T, lines ...string) (*Config, error) {
	path := filepath.Join(t.TempDir(), "pool.toml")
	if err := os.WriteFile(path, []byte(strings.Join(lines, "\n")), 0o600); err != nil {
		t.Fatal(err)
	}
	return Load(path)
}

func TestOnlyDisksLieOnOtherHosts(t *testing.T) {
	c := must(loadLines(t, `disks = ["ssh://pi/a/", "/b"]`, `spares = ["ssh://me@pi:2/c"]`, `smart.types = ["ssh://pi/a=sat"]`))
	if !slices.Equal(c.Listed(), []string{"ssh://pi/a", "/b", "ssh://me@pi:2/c"}) || c.SMARTTypes["ssh://pi/a"] != "sat" || c.HostPaths()[0] != "/b" {
		t.Errorf("got %+v", c)
	}
	for line, want := range map[string]string{
		`index = "ssh://pi/i"`: "not a path on this host", `spares = ["ssh://-V/a"]`: "host's name", `spares = ["ssh://pi//a"]`: "twice", `ssh_command = "ssh 'a"`: "quotes",
	} {
		if _, err := loadLines(t, `disks = ["ssh://pi/a"]`, line); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", line, err)
		}
	}
}

func TestWhichSSHIsRun(t *testing.T) {
	want := []string{"ssh", "-i", "my key", `-oA="b"`, "$HOME", ""}
	for _, line := range []string{`ssh_command = '''ssh  -i my\ key '-oA="b"' $HOME "" '''`, `ssh_command = ["ssh", "-i", "my key", '-oA="b"', "$HOME", ""]`} {
		t.Setenv(sshVariable, "")
		c := must(loadLines(t, `disks = ["/a"]`, line))
		if got := must(c.ssh()); !slices.Equal(got, want) {
			t.Errorf("%s: got %q", line, got)
		}
		c.foreign = true
		if got, err := c.ssh(); err == nil {
			t.Errorf("another user's file runs %q", got)
		}
		t.Setenv(sshVariable, "other -v")
		if got := must(c.ssh()); !slices.Equal(got, []string{"other", "-v"}) {
			t.Errorf("%s gives %q", sshVariable, got)
		}
	}
}
