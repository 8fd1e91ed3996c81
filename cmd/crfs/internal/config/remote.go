package config

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"syscall"
	"unicode"

	"github.com/pelletier/go-toml/v2/unstable"

	"crfs/internal/location"
	"crfs/internal/remote"
)

// sshVariable stands in for ssh_command, and goes before it.
const sshVariable = "CRFS_SSH"

// ExpandDisk is Expand for what may lie on another host.
func ExpandDisk(text string) (string, error) {
	if !location.IsFar(text) {
		return Expand(text)
	}
	l, err := location.Parse(text)
	return l.String(), err
}

// remotes has a *remote.Hosts for each way to reach them, so that a command logs in to each host once.
var remotes sync.Map

// Remote returns the way to the other hosts. It starts nothing until that is used.
func (c *Config) Remote() *remote.Hosts {
	command, err := c.ssh()
	dial := remote.SSH(command)
	if err != nil {
		dial = func(location.Origin) (remote.Pipe, error) {
			return nil, &remote.LinkError{Text: err.Error(), Refused: true}
		}
	}
	fresh := remote.NewHosts(dial, c.DiskTimeout)
	fresh.Buckets = c.buckets()
	hosts, _ := remotes.LoadOrStore(fmt.Sprintf("%q %v %v %p", command, err, c.DiskTimeout, fresh.Buckets), fresh)
	return hosts.(*remote.Hosts)
}

func (c *Config) ssh() ([]string, error) {
	command, err := splitWords(os.Getenv(sshVariable))
	switch {
	case err != nil:
		return nil, fmt.Errorf("%s: %w", sshVariable, err)
	case len(command) > 0:
		return command, nil
	case c.foreign && len(c.SSHCommand) > 0: // else whoever looks at a user's pool would run that user's program
		return nil, fmt.Errorf("the ssh_command in %q is not run, as the file is another user's; run crfs as that user, or set %s", c.Path, sshVariable)
	}
	return c.SSHCommand, nil
}

func isForeign(path string) bool {
	var stat syscall.Stat_t
	return syscall.Stat(path, &stat) == nil && stat.Uid != 0 && int(stat.Uid) != os.Geteuid()
}

// commandLine is command, but also takes the program and its arguments as one text.
func (v value) commandLine() ([]string, error) {
	if v.kind != unstable.String {
		return v.command()
	}
	words, err := splitWords(v.text)
	if err != nil {
		return nil, err
	}
	list := v
	list.kind = unstable.Array
	for _, word := range words {
		v.text = word
		list.items = append(list.items, v)
	}
	return list.command()
}

// splitWords obeys quotes and backslashes as a shell does, and expands nothing.
func splitWords(line string) (words []string, err error) {
	var word strings.Builder
	var quote rune
	begun, escaped := false, false
	for _, r := range line + " " {
		switch {
		case escaped:
			word.WriteRune(r)
			escaped = false
		case r == '\\' && quote != '\'':
			begun, escaped = true, true
		case quote != 0 && r == quote:
			quote = 0
		case quote == 0 && (r == '"' || r == '\''):
			begun, quote = true, r
		case quote != 0 || !unicode.IsSpace(r):
			word.WriteRune(r)
			begun = true
		case begun:
			words, begun = append(words, word.String()), false
			word.Reset()
		}
	}
	if begun {
		return nil, errors.New("it ends inside quotes, or with a backslash")
	}
	return words, nil
}
