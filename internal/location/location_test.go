package location

import (
	"strings"
	"testing"
)

func TestParse(t *testing.T) {
	for _, c := range []struct{ text, clean, host, dir string }{
		{"/mnt/a/", "/mnt/a", "", "/mnt"},
		{"ssh://pi/mnt//a/", "ssh://pi/mnt/a", "pi", "ssh://pi/mnt"},
		{"SSH://me@corp@Pi.lan:22/a", "ssh://me@corp@Pi.lan:22/a", "pi.lan", "ssh://me@corp@Pi.lan:22/"},
		{"ssh://pi:2222/../a b/%20$(x)?#", "ssh://pi:2222/a b/%20$(x)?#", "pi:2222", "ssh://pi:2222/a b"},
		{"ssh://[FE80::0:1%eth0]:2/", "ssh://[fe80::1%eth0]:2/", "[fe80::1%eth0]:2", "ssh://[fe80::1%eth0]:2/"},
	} {
		l, err := Parse(c.text)
		if err != nil || l.String() != c.clean || HostOf(c.text) != c.host || Dir(c.text) != c.dir {
			t.Errorf("%q is %q on %q in %q, error %v", c.text, l, HostOf(c.text), Dir(c.text), err)
		}
	}
	if got := Join("ssh://pi/", "a"); got != "ssh://pi/a" || !IsTop("ssh://pi/") || IsTop(got) || PathOf(got) != "/a" {
		t.Errorf("joined %q", got)
	}
}

func TestWhatIsRefused(t *testing.T) {
	for text, why := range map[string]string{
		"ssh://pi": "no directory", "ssh:///a": "host's name", "ssh://pi:/a": "port", "ssh://pi:65536/a": "port", "ssh://pi/~/a": "~",
		"ssh://-V/a": "host's name", "ssh://-l@pi/a": "user's name", "ssh://@pi/a": "user's name", "ssh://me:secret@pi/a": "user's name",
		"ssh://a b/a": "host's name", "ssh://$(x)/a": "host's name", "ssh://pi\n/a": "host's name", "ssh://[::1%`x`]/a": "IPv6",
		"ssh://[1.2.3.4]/a": "IPv6", "ssh://pi/a\x00": "NUL", "sftp://pi/a": "kind",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), why) {
			t.Errorf("%q: got %v, want a word on %q", text, err, why)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("ssh://me@pi:22/a/../b")
	f.Add("ssh://[::1%lo]/a")
	f.Fuzz(func(t *testing.T, text string) {
		l, err := Parse(text)
		if err != nil || l.Scheme == "" {
			return
		}
		for _, word := range []string{l.User, l.Name} {
			if strings.HasPrefix(word, "-") || strings.ContainsAny(word, " \t\n'\"`$\\;&|<>(){}*?") {
				t.Errorf("%q gives ssh the word %q", text, word)
			}
		}
		if again, err := Parse(l.String()); err != nil || again != l {
			t.Errorf("%q is %+v, and written out %+v (%v)", text, l, again, err)
		}
	})
}
