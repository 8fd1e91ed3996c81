package config

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"

	"crfs/internal/location"
)

// word is the value without case or padding. Quotes around a number or a truth value make no difference.
func (v value) word() string {
	if v.kind == unstable.Array {
		return "[...]"
	}
	if n, err := strconv.ParseInt(v.text, 0, 64); err == nil && v.kind == unstable.Integer {
		return strconv.FormatInt(n, 10)
	}
	return strings.ToLower(strings.Join(strings.Fields(v.text), " "))
}

// isNot is the error for a value of the wrong sort.
func (v value) isNot(wanted string) error {
	if v.kind == unstable.Array {
		return fmt.Errorf("a list is not %s", wanted)
	}
	return fmt.Errorf("%.60q is not %s", v.text, wanted)
}

// suggesting adds the nearest of words to err, if one is near.
func (v value) suggesting(err error, words ...string) error {
	if guess, ok := Nearest(v.word(), words); ok {
		return fmt.Errorf("%w; did you mean %q?", err, guess)
	}
	return err
}

func (v value) oneOf(choices ...string) (string, error) {
	if !slices.Contains(choices, v.word()) {
		return "", v.suggesting(v.isNot("one of "+strings.Join(choices, ", ")), choices...)
	}
	return v.word(), nil
}

func (v value) boolean() (bool, error) {
	switch v.word() {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	default:
		return false, v.suggesting(v.isNot("true or false"), "true", "false")
	}
}

func (v value) number(least, most int) (int, error) {
	n, err := strconv.Atoi(strings.TrimSuffix(v.word(), ".0"))
	if err != nil || n < least || n > most {
		return 0, v.isNot(fmt.Sprintf("a whole number from %d to %d", least, most))
	}
	return n, nil
}

func (v value) percent() (int, error) {
	v.text = strings.TrimSuffix(strings.TrimSpace(v.text), "%")
	return v.number(1, 100)
}

func (v value) poolID() (string, error) {
	return parsePoolID(strings.ReplaceAll(v.word(), "-", ""))
}

func parsePoolID(text string) (string, error) {
	id, err := hex.DecodeString(text)
	if err != nil || len(id) != 16 {
		return "", fmt.Errorf("%.60q is not a pool's id, which has 32 hex digits", text)
	}
	return hex.EncodeToString(id), nil
}

func (v value) path() (string, error) {
	switch {
	case v.kind != unstable.String || strings.TrimSpace(v.text) == "" || strings.ContainsRune(v.text, 0):
		return "", v.isNot("a path")
	case location.IsFar(v.text):
		return "", v.isNot("a path on this host")
	case strings.HasPrefix(v.text, "$"):
		return "", fmt.Errorf("%.60q: variables are not expanded; write the path out, or start it with ~", v.text)
	case v.text != strings.TrimLeft(v.text, " \t\u00a0"):
		return "", fmt.Errorf("%.60q starts with a space; remove it", v.text)
	}
	return resolve(v.text, v.dir)
}

// disk is path for what may lie on another host.
func (v value) disk() (string, error) {
	if v.kind == unstable.String && location.IsFar(v.text) {
		return ExpandDisk(v.text)
	}
	return v.path()
}

// list takes a lone value for a list of one.
func (v value) list() []value {
	if v.kind == unstable.Array {
		return v.items
	}
	return []value{v}
}

// paths returns a list of paths that differ from each other and from those taken.
func (v value) paths(taken []string) ([]string, error) {
	const most = 256
	if v.kind != unstable.Array {
		return nil, v.isNot(`a list of paths, such as ["/mnt/disk1", "/mnt/disk2"]`)
	}
	if len(v.items) > most {
		return nil, fmt.Errorf("%d paths are listed, and the limit is %d", len(v.items), most)
	}
	var paths []string
	for _, item := range v.items {
		path, err := item.disk()
		if err == nil && (slices.Contains(paths, path) || slices.Contains(taken, path)) {
			err = fmt.Errorf("%q is listed twice; keep one", path)
		}
		if err != nil {
			return nil, itemError{err, item.line}
		}
		paths = append(paths, path)
	}
	return paths, nil
}

// shellLine matches text that is a command with arguments, rather than a path with a space in it.
var shellLine = regexp.MustCompile(`^[^/]*\s|\s[-/"'$|>&]`)

func (v value) command() ([]string, error) {
	if v.kind == unstable.String && shellLine.MatchString(v.text) {
		return nil, errors.New(`no shell reads this; give a program's path, or a list such as ["logger", "-t", "crfs"]`)
	}
	var argv []string
	for _, item := range v.list() {
		if item.kind != unstable.String || strings.ContainsRune(item.text, 0) {
			return nil, itemError{item.isNot("text in quotes"), item.line}
		}
		argv = append(argv, item.text)
	}
	if len(argv) == 0 || (len(argv) == 1 && argv[0] == "") {
		return nil, nil
	}
	var err error
	if argv[0] == "" || strings.Contains(argv[0], "/") {
		argv[0], err = v.list()[0].path()
	}
	return argv, err
}

// webhook does not repeat a bad address, which may hold a secret.
func (v value) webhook() (string, error) {
	if v.word() == "" {
		return "", nil
	}
	u, err := url.Parse(strings.TrimSpace(v.text))
	if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Hostname() == "" {
		return "", errors.New(`this is not a web address, such as "https://ntfy.example.org/topic"`)
	}
	return strings.TrimSpace(v.text), nil
}

// address takes a lone port for that port on loopback.
func (v value) address() (string, error) {
	text := strings.TrimSuffix(strings.TrimPrefix(v.word(), "http://"), "/")
	if text == "" || text == "off" || text == "false" {
		return "", nil
	}
	if !strings.Contains(text, ":") {
		text = "127.0.0.1:" + text
	}
	host, port, splitErr := net.SplitHostPort(text)
	if _, err := strconv.ParseUint(port, 10, 16); err != nil || splitErr != nil || strings.ContainsAny(host, " /") {
		return "", v.isNot(`an address and port, such as "127.0.0.1:9633"`)
	}
	return text, nil
}
