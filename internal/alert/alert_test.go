package alert

import (
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"
	"unicode/utf8"
)

const awkward = "$(touch made) `touch made`; 'x' \"y\"\r\nX-Extra: 1\r\n\r\n<b>é"

var quick = timing{command: time.Minute, request: time.Minute, flush: time.Minute, retries: []time.Duration{0, 0, 0}}

func notifier(t *testing.T, opts Options, timing timing) *Notifier {
	opts.Pool, opts.Log = "abc", slog.New(slog.DiscardHandler)
	n := start(opts, timing)
	t.Cleanup(n.Close)
	return n
}

type received struct {
	header http.Header
	body   string
}

// endpoint answers with each status in turn, and then with 200.
func endpoint(t *testing.T, statuses ...int) (string, chan received) {
	got := make(chan received, 1000)
	var calls atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		if err != nil || r.Method != http.MethodPost {
			t.Errorf("%s: %v", r.Method, err)
		}
		if i := int(calls.Add(1)) - 1; i < len(statuses) {
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(statuses[i])
		}
		got <- received{r.Header, string(body)}
	}))
	t.Cleanup(server.Close)
	return server.URL + "/secret", got
}

func hungEndpoint(t *testing.T) string {
	release := make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { <-release }))
	t.Cleanup(func() { close(release); server.Close() })
	return server.URL + "/secret"
}

// script runs text in a new directory, which it returns.
func script(t *testing.T, text string) ([]string, string) {
	dir := t.TempDir()
	return []string{"sh", "-c", `cd "$0" && ` + text, dir}, dir
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never saw %s", what)
		}
	}
}

func contents(dir, name string) string {
	data, _ := os.ReadFile(filepath.Join(dir, name))
	return string(data)
}

func TestCommandGetsValuesInItsEnvironment(t *testing.T) {
	argv, dir := script(t, `printf '%s|' $# "$CRFS_EVENT" "$CRFS_SEVERITY" "$CRFS_TITLE" "$CRFS_POOL" "$CRFS_TIME" "$CRFS_DISK" "$CRFS_MESSAGE" >out`)
	n := notifier(t, Options{Command: argv}, quick)
	n.Send(Event{Time: time.Unix(0, 0).UTC(), Kind: DiskLost, Disk: "/a\x00b", Message: awkward})
	n.Close()
	want := `0|disk_lost|warning|crfs: disk lost|abc|1970-01-01T00:00:00Z|/a\x00b|` + awkward + "|"
	if names, _ := os.ReadDir(dir); contents(dir, "out") != want || len(names) != 1 {
		t.Errorf("got %q and files %v, want %q", contents(dir, "out"), names, want)
	}
}

func TestNtfyForm(t *testing.T) {
	url, got := endpoint(t)
	notifier(t, Options{Webhook: url}, quick).Send(Event{Kind: DamageFound, Disk: awkward, Message: awkward})
	r := <-got
	if r.body != awkward || r.header.Get("Title") != "crfs: damage found" || r.header.Get("Priority") != "high" || r.header.Get("X-Extra") != "" {
		t.Errorf("got %+v", r)
	}
}

func TestJSONForm(t *testing.T) {
	url, got := endpoint(t)
	notifier(t, Options{Webhook: url, Format: "json"}, quick).Send(Event{Kind: DiskBack, Disk: "/a", Message: awkward})
	var fields map[string]string
	r := <-got
	err := json.Unmarshal([]byte(r.body), &fields)
	if err != nil || r.header.Get("Content-Type") != "application/json" || fields["kind"] != "disk_back" || fields["pool"] != "abc" ||
		fields["disk"] != "/a" || fields["message"] != awkward || fields["severity"] != "info" || fields["time"] < "2020" {
		t.Errorf("got %+v, %v", r, err)
	}
}

func TestRetriesAreBounded(t *testing.T) {
	for _, c := range []struct {
		statuses []int
		tries    int
	}{{nil, 1}, {[]int{503, 429}, 3}, {[]int{500, 500, 500, 500}, 4}, {[]int{403}, 1}, {[]int{302}, 1}} {
		url, got := endpoint(t, c.statuses...)
		n := notifier(t, Options{Webhook: url}, quick)
		n.Send(Event{Message: "first"})
		n.Send(Event{Message: "second"})
		tries := 0
		for (<-got).body == "first" {
			tries++
		}
		if tries != c.tries {
			t.Errorf("answers %v: %d tries, want %d", c.statuses, tries, c.tries)
		}
	}
}

func TestHungEndpointBlocksNothing(t *testing.T) {
	argv, dir := script(t, `echo "$CRFS_MESSAGE" >>out`)
	timing := quick
	timing.request, timing.flush = time.Hour, time.Millisecond
	n := notifier(t, Options{Command: argv, Webhook: hungEndpoint(t)}, timing)
	for i := range 1000 {
		n.Send(Event{Message: strconv.Itoa(i)})
	}
	eventually(t, "the newest event", func() bool { return strings.HasSuffix(contents(dir, "out"), "999\n") })
	n.Close()
	n.Send(Event{Message: "late"})
}

func TestCloseCutsAPauseShort(t *testing.T) {
	url, got := endpoint(t, 503)
	timing := quick
	timing.retries = []time.Duration{time.Hour}
	n := notifier(t, Options{Webhook: url}, timing)
	n.Send(Event{Message: "x"})
	<-got
	n.Close()
	if len(got) != 1 {
		t.Errorf("%d tries while closing, want 1", len(got))
	}
}

func TestSlowCommandIsStoppedWithItsChildren(t *testing.T) {
	argv, dir := script(t, `{ sleep 600 & echo $! >pid; wait; }`)
	timing := quick
	timing.command = time.Second
	results := notifier(t, Options{Command: argv}, timing).Test(t.Context())
	if !strings.Contains(fmt.Sprint(results), "stopped after") {
		t.Errorf("got %v", results)
	}
	eventually(t, "the child end", func() bool {
		stat := contents("/proc/"+strings.TrimSpace(contents(dir, "pid")), "stat")
		return !strings.Contains(stat, "(sleep)") || strings.Contains(stat, ") Z ")
	})
}

func TestTestReportsEachChannel(t *testing.T) {
	working, _ := endpoint(t)
	refusing, _ := endpoint(t, 401)
	failing, _ := script(t, `echo no mailer >&2; exit 7`)
	for want, opts := range map[string]Options{
		"[]":                                {},
		"[{command <nil>} {webhook <nil>}]": {Command: []string{"true"}, Webhook: working},
		`exit status 7: "no mailer"`:        {Command: failing},
		"no such file":                      {Command: []string{t.TempDir() + "/none"}},
		"answered 401":                      {Webhook: refusing},
		"Timeout":                           {Webhook: hungEndpoint(t)},
	} {
		timing := quick
		if want == "Timeout" {
			timing.request = 50 * time.Millisecond
		}
		if got := fmt.Sprint(notifier(t, opts, timing).Test(t.Context())); !strings.Contains(got, want) || strings.Contains(got, "secret") {
			t.Errorf("got %s, want %s and no secret", got, want)
		}
	}
}

func TestLongMessageIsClipped(t *testing.T) {
	n := notifier(t, Options{}, quick)
	if e := n.complete(Event{Message: strings.Repeat("é", 1<<20)}); len(e.Message) > maxText || !utf8.ValidString(e.Message) {
		t.Error("the message was not clipped to whole characters")
	}
}
