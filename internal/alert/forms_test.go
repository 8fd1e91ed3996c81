package alert

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"unicode/utf8"
)

const mentions = `Disk "/mnt/@everyone <@123> <!channel> [a](http://b) *c* & d" is absent.`

// posted returns the JSON that a webhook of this format gets for an event.
func posted[T any](t *testing.T, format string, e Event) (form T) {
	t.Helper()
	url, got := endpoint(t)
	notifier(t, Options{Webhook: url, Format: format}, quick).Send(e)
	r := <-got
	if err := json.Unmarshal([]byte(r.body), &form); err != nil || r.header.Get("Content-Type") != "application/json" {
		t.Fatalf("got %+v, %v", r, err)
	}
	return form
}

func TestDiscordForm(t *testing.T) {
	type form struct {
		Content  string
		Mentions struct{ Parse *[]string } `json:"allowed_mentions"`
	}
	got := posted[form](t, "discord", Event{Kind: DiskLost, Message: mentions})
	want := "**crfs: disk lost**\n" + `Disk "/mnt/@everyone \<@123\> \<!channel\> \[a\](http://b) \*c\* & d" is absent.`
	if got.Content != want || got.Mentions.Parse == nil || len(*got.Mentions.Parse) != 0 {
		t.Errorf("got %+v", got)
	}
	long := posted[form](t, "discord", Event{Message: strings.Repeat("_é", 2000)})
	if n := utf8.RuneCountInString(long.Content); n > 2000 || n < 1000 {
		t.Errorf("a long message has %d characters", n)
	}
}

func TestSlackForm(t *testing.T) {
	got := posted[map[string]any](t, "slack", Event{Kind: DiskLost, Message: mentions})
	want := "crfs: disk lost\nDisk \"/mnt/@\u200beveryone &lt;@\u200b123&gt; &lt;!channel&gt; [a](http://b) *c* &amp; d\" is absent."
	if got["text"] != want || got["mrkdwn"] != false {
		t.Errorf("got %q", got)
	}
}

func TestGotifyForm(t *testing.T) {
	got := posted[map[string]any](t, "gotify", Event{Kind: DiskLost, Message: mentions})
	if got["title"] != "crfs: disk lost" || got["message"] != mentions || got["priority"] != 8.0 || !strings.Contains(fmt.Sprint(got["extras"]), "text/plain") {
		t.Errorf("got %v", got)
	}
}

func TestARefusalIsShownWithoutTheSecret(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(http.StatusBadRequest)
		fmt.Fprintf(w, "{\"message\":\n\x1b\"Cannot POST %s\"}%s", r.URL, strings.Repeat("x", 1<<20))
	}))
	defer server.Close()
	n := notifier(t, Options{Webhook: server.URL + "/api/secret1?token=secret2", Format: "discord"}, quick)
	got := n.Test(t.Context())[0].Err.Error()
	if !strings.Contains(got, `400 Bad Request: {"message": "Cannot POST /api/...?token=...&wait=true"}`) || len(got) > 400 {
		t.Errorf("got %q", got)
	}
}
