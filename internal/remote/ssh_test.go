package remote

import (
	"errors"
	"io/fs"
	"slices"
	"strings"
	"testing"
	"time"

	"crfs/internal/disk"
	"crfs/internal/location"
)

var pi = location.Origin{Scheme: location.SSH, User: "me", Name: "pi", Port: 2222}

func TestTheOwnersOptionsComeFirstAndTheFarShellGetsTwoWords(t *testing.T) {
	line := sshLine([]string{"ssh", "-F", "config"}, pi)
	if !slices.Equal(line[:3], []string{"ssh", "-F", "config"}) || strings.Join(line[len(line)-8:], " ") != "-l me -p 2222 -- pi crfs serve" {
		t.Errorf("got %q", line)
	}
}

func TestALoginThatFailsSaysWhy(t *testing.T) {
	for script, want := range map[string]string{
		`echo "sh: 1: crfs: not found" >&2; exit 127`:                                          "crfs is not installed on pi:2222",
		`echo "Host key verification failed." >&2; exit 255`:                                   "host key of pi:2222 is not known",
		`printf "REMOTE HOST IDENTIFICATION HAS CHANGED\nHost key verification failed." >&2`:   "has changed",
		`echo "me@pi: Permission denied (publickey)." >&2; exit 255`:                           "refuses the login",
		`echo "crfs: only crfs mount --daemon runs this command: bad descriptor" >&2; exit 1`:  "older version",
		`printf "Welcome\nno newline"; echo "crfs-serve 2 3.1"; read -r _`:                     "another version of crfs (3.1), which speaks protocol 2",
		`printf "ssh: connect to host pi: \033[2JNo such file or directory\r\n" >&2; exit 255`: `cannot reach pi:2222: ssh: connect to host pi: \x1b[2JNo such`,
		`yes`:  "not crfs serve",
		`true`: "the connection has ended",
	} {
		_, _, err := NewHosts(SSH([]string{"sh", "-c", script}), time.Minute).Session(pi)
		if err == nil || !strings.Contains(err.Error(), want) || errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s: got %v, want %q", script, err, want)
		}
	}
	_, _, err := NewHosts(SSH([]string{"/no/ssh"}), time.Minute).Session(pi)
	if err == nil || !strings.Contains(err.Error(), "cannot run /no/ssh") || errors.Is(err, fs.ErrNotExist) {
		t.Errorf("got %v", err)
	}
}

func TestWhatAHostSaysCannotPassForAnothers(t *testing.T) {
	t.Setenv("SSH_CONNECTION", "")
	said := PackInfo(disk.Info{Filesystem: 0x801, Mount: "mnt/../../x", Device: "/dev/sda", Free: -1, Size: 1 << 62, Host: "other", Drive: disk.Drive{Serial: "\x1b"}})
	got, other := said.From(pi), said.From(location.Origin{Scheme: location.SSH, Name: "pi"})
	if got.Filesystem == other.Filesystem || got.Filesystem == 0x801 || got.Filesystem != said.From(location.Origin{Name: "PI", Port: 2222}).Filesystem {
		t.Errorf("the filesystems are %x and %x", got.Filesystem, other.Filesystem)
	}
	want := disk.Info{Filesystem: got.Filesystem, Mount: "ssh://me@pi:2222/x", Root: "/", Device: "ssh://me@pi:2222/dev/sda", Size: maxCount, Host: "pi:2222", Machine: "pi:2222", Drive: disk.Drive{Serial: `\x1b`}}
	if got != want {
		t.Errorf("got %+v", got)
	}
}
