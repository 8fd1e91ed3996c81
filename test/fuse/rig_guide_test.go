package fuse_test

import (
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"crfs/test/markdown"
)

// notRun are the starts of the commands that would change the host, or need a real device.
var notRun = []string{"make ", "sudo systemctl ", "sudo umount -l ", "sudo mkfs.ext4 ", "sudo mount /dev/sdX1 "}

// answers are what a reader types when these commands ask.
var answers = map[string][]string{
	"sudo crfs key add":           {"a long passphrase\n", "a long passphrase\n"},
	"sudo crfs snapshot rollback": {"y\n"},
}

// guideShell stands in for sudo and ssh, and keeps root's index out of /var/lib.
const guideShell = `sudo() { "$@"; }
ssh() { ${CRFS_SSH:?} "$@"; }
crfs() {
	case $1 in init | import) set -- "$@" --index "$GUIDE_INDEX" ;; esac
	"$GUIDE_CRFS" "$@"
}
cd || exit
`

// A guideReader follows a page on a pool of its own.
type guideReader struct {
	*pool
	// before has what happens in the world before the first command that starts so.
	before   map[string]func()
	examples *strings.Replacer
	listen   string
	alerts   chan struct{}
}

func newGuideReader(t *testing.T) *guideReader {
	t.Helper()
	r := &guideReader{pool: newPool(t), before: map[string]func(){}, alerts: make(chan struct{}, 64)}
	r.ownFeatures, r.config = true, filepath.Join(r.dir, "etc", "nas.toml")
	// With CRFS_CONFIG set, no command can find a real pool of this host.
	r.env = append(r.env, "CRFS_CONFIG="+r.config, "USER=nobody", "GUIDE_INDEX="+r.index, "GUIDE_CRFS="+crfsBinary)
	check(t, os.Remove(r.mnt))

	webhook := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { r.alerts <- struct{}{} }))
	t.Cleanup(webhook.Close)
	port, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	r.listen = port.Addr().String()
	check(t, port.Close())
	r.examples = strings.NewReplacer(
		"/etc/crfs", filepath.Dir(r.config), "/mnt/nas", r.mnt, "/mnt/drawer", filepath.Join(r.dir, "drawer"), "/mnt/rescue", filepath.Join(r.dir, "rescue"),
		"https://ntfy.example", webhook.URL, "127.0.0.1:9633", r.listen, "g:family", "g:65534", "pi1", "h1", "pi2", "h2")
	return r
}

var (
	exampleDisks = regexp.MustCompile(`/mnt/disk(?:(\d)|\[(\d)-(\d)\])`)
	testHost     = regexp.MustCompile(`^ssh://h\d`)
	elsewhere    = regexp.MustCompile(`(?:^|[\s"'=>])/[^\s"']*|\w+://[^\s"']*`)
)

// localize puts the test's paths and addresses in place of the page's, and lets no other through.
func (r *guideReader) localize(code string) string {
	r.t.Helper()
	code = exampleDisks.ReplaceAllStringFunc(r.examples.Replace(code), func(name string) string {
		digits := strings.Join(exampleDisks.FindStringSubmatch(name)[1:], "")
		first, last := int(digits[0]-'0'), int(digits[len(digits)-1]-'0')
		if first < 1 || last > len(r.disks) {
			r.t.Fatalf("%s: the test has %d disks", name, len(r.disks))
		}
		return strings.Join(r.disks[first-1:last], " ")
	})
	for _, place := range elsewhere.FindAllString(code, -1) {
		place = testHost.ReplaceAllString(strings.TrimLeft(place, " \t\"'=>"), "")
		if !strings.HasPrefix(place, r.dir+"/") && !strings.HasPrefix(place, "http://127.0.0.1:") && place != "/dev/urandom" {
			r.t.Fatalf("%s: the test has nothing in place of %s", code, place)
		}
	}
	return code
}

// follow runs each line of the page's sh blocks, which must succeed, and puts its toml blocks into the config.
func (r *guideReader) follow(page markdown.Page) {
	r.t.Helper()
	var settings []string
	for _, line := range page.Lines {
		switch {
		case line.Language == "sh" && line.Code() != "":
			r.enter(line.Code())
		case line.Language == "toml":
			settings = append(settings, r.localize(line.Code()))
		case settings != nil:
			r.configure(settings)
			settings = nil
		}
	}
	for start := range r.before {
		r.t.Errorf("%s has no command that starts with %q", page.Path, start)
	}
}

func (r *guideReader) configure(settings []string) {
	r.t.Helper()
	r.set(settings...)
	if isMounted(r.mnt) {
		r.run("reload").exits(exitOK)
	} else {
		r.run("status").exits(exitOK)
	}
}

func (r *guideReader) enter(command string) {
	r.t.Helper()
	for start, happen := range r.before {
		if strings.HasPrefix(command, start) {
			happen()
			delete(r.before, start)
		}
	}
	if slices.ContainsFunc(notRun, func(start string) bool { return strings.HasPrefix(command, start) }) {
		return
	}
	script := guideShell + r.localize(command)
	for start, typed := range answers {
		if strings.HasPrefix(command, start) {
			cmd := exec.Command("sh", "-c", script)
			cmd.Env = append(os.Environ(), r.env...)
			r.typed(cmd, typed...).exits(exitOK)
			return
		}
	}
	execute(r.t, r.env, "sh", "-c", script).exits(exitOK)
}
