// Package location reads the text that names a disk: a directory of this host, or SCHEME://... for one that lies elsewhere.
// The rest of the program passes that text around, and asks here which host it is on and what lies above it.
package location

import (
	"errors"
	"fmt"
	"net/netip"
	"path"
	"regexp"
	"strconv"
	"strings"
)

// SSH is the scheme of a directory that crfs serve offers on another host.
const SSH = "ssh"

// authorities has, for each scheme, the reader of what stands between its slashes.
var authorities = map[string]func(string) (Origin, error){SSH: parseLogin}

// An Origin is who keeps a directory, and how to reach them. It is zero for this host.
type Origin struct {
	Scheme string
	User   string // empty for the default
	Name   string // of the host, without brackets
	Port   int    // 0 for the default
}

// Former stands for a host that mounted the pool before, whose name is not known. No real host has a name under .invalid.
var Former = Origin{Scheme: SSH, Name: "former-host.invalid"}

// IsFormer reports a location on that host.
func IsFormer(text string) bool { return HostOf(text) == Former.Name }

// A Location is a directory, and its Origin.
type Location struct {
	Origin
	Path string // clean; absolute unless it is on this host
}

const maxLength = 4096

var schemed = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9+]*://`)

// password finds what an error must not repeat.
var password = regexp.MustCompile(`://[^/@:]*:.*@`)

// IsFar reports text that names no path of this host, though it may be malformed.
func IsFar(text string) bool { return schemed.MatchString(text) }

// Parse takes the path as it stands: no character in it is special, not even "%".
func Parse(text string) (Location, error) {
	if !IsFar(text) {
		return Location{Path: path.Clean(text)}, nil
	}
	if IsBucket(text) {
		return parseBucket(text)
	}
	l, err := parseFar(text)
	if err != nil {
		return Location{}, fmt.Errorf("%.200q: %w; write ssh://[USER@]HOST[:PORT]/PATH", password.ReplaceAllString(text, "://...@"), err)
	}
	return l, nil
}

func parseFar(text string) (Location, error) {
	scheme, rest, _ := strings.Cut(text, "://")
	authority, dir, hasPath := strings.Cut(rest, "/")
	parse := authorities[strings.ToLower(scheme)]
	if parse == nil {
		return Location{}, fmt.Errorf("crfs knows no disks of the kind %.20q", scheme)
	}
	origin, err := parse(authority)
	dir = path.Clean("/" + dir)
	switch {
	case err != nil:
		return Location{}, err
	case origin.Scheme == SSH && !hasPath:
		return Location{}, errors.New("it names no directory")
	case dir == "/~" || strings.HasPrefix(dir, "/~/"):
		return Location{}, errors.New("no shell expands the ~, so the path must be whole")
	case len(dir) > maxLength || strings.ContainsRune(dir, 0):
		return Location{}, fmt.Errorf("a path has at most %d bytes, and no NUL", maxLength)
	}
	return Location{origin, dir}, nil
}

// Neither may begin as an option does, or hold what a shell would act on: ssh puts both into the owner's ProxyCommand.
var (
	userName = regexp.MustCompile(`^\w[\w.@-]{0,254}$`)
	hostName = regexp.MustCompile(`^\w[\w.-]{0,254}$`)
)

func parseLogin(text string) (Origin, error) {
	o := Origin{Scheme: SSH}
	if at := strings.LastIndexByte(text, '@'); at >= 0 {
		o.User, text = text[:at], text[at+1:]
		if !userName.MatchString(o.User) {
			return o, errors.New("a user's name has only letters, digits and . _ - @, and begins with a letter or digit")
		}
	}
	if colon := strings.LastIndexByte(text, ':'); colon > strings.LastIndexByte(text, ']') {
		port, err := strconv.ParseUint(text[colon+1:], 10, 16)
		if err != nil || port == 0 {
			return o, errors.New("a port from 1 to 65535 must follow the colon")
		}
		o.Port, text = int(port), text[:colon]
	}
	if strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]") {
		address, err := netip.ParseAddr(text[1 : len(text)-1])
		if err != nil || !address.Is6() || address.Zone() != "" && !hostName.MatchString(address.Zone()) {
			return o, errors.New("only an IPv6 address stands in brackets")
		}
		o.Name = address.String()
		return o, nil
	}
	if !hostName.MatchString(text) {
		return o, errors.New("a host's name has only letters, digits and . _ -, and begins with a letter or digit")
	}
	o.Name = text
	return o, nil
}

func (o Origin) address() string {
	text := o.Name
	if strings.Contains(text, ":") {
		text = "[" + text + "]"
	}
	if o.Port != 0 {
		text += ":" + strconv.Itoa(o.Port)
	}
	return text
}

// Host names the machine, whoever logs in to it, or is empty for this one. It goes by the text alone:
// two names are two hosts, and so are two ports, as a router forwards those to different machines.
func (o Origin) Host() string {
	if o.Scheme == S3 {
		return bucketHost
	}
	if o.Scheme == SSH && o.Port == 22 {
		o.Port = 0
	}
	return strings.ToLower(o.address())
}

// At returns the text for an absolute path of this origin.
func (o Origin) At(dir string) string {
	switch {
	case o.Scheme == "":
		return dir
	case o.Scheme == S3:
		return S3 + "://" + o.Name + strings.TrimSuffix(dir, "/")
	case o.User == "":
		return o.Scheme + "://" + o.address() + dir
	}
	return o.Scheme + "://" + o.User + "@" + o.address() + dir
}

func (l Location) String() string { return l.At(l.Path) }

// HostOf returns the Host of a location, which is empty for a path of this one.
func HostOf(text string) string {
	l, err := Parse(text)
	if err != nil {
		return text // it shares its host with nothing
	}
	return l.Host()
}

// PathOf returns a location without its origin.
func PathOf(text string) string {
	l, err := Parse(text)
	if err != nil || l.Scheme == "" {
		return text
	}
	return l.Path
}

// Dir returns the directory above a location. The top of a host is its own.
func Dir(text string) string { return edit(text, path.Dir) }

// Join returns the location of a name in a directory.
func Join(text, name string) string {
	return edit(text, func(dir string) string { return path.Join(dir, name) })
}

func edit(text string, change func(string) string) string {
	l, err := Parse(text)
	if err != nil {
		return text
	}
	return l.At(change(l.Path))
}

// IsTop reports the root directory of any host.
func IsTop(text string) bool { return Dir(text) == text }

// Local returns those of the locations that are paths of this host.
func Local(all []string) (paths []string) {
	for _, text := range all {
		if !IsFar(text) {
			paths = append(paths, text)
		}
	}
	return paths
}
