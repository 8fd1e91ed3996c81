package config

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"crfs/coding"
	"crfs/internal/placement"
)

const twoDisks = "disks = [\"/mnt/a\", \"/mnt/b\"]\n"

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got error %v, want one with %q", err, part)
		}
	}
}

func write(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(must(filepath.EvalSymlinks(t.TempDir())), fileName)
	check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// load returns the config without its own path, so that two files can be compared.
func load(t *testing.T, text string) *Config {
	t.Helper()
	c, err := Load(write(t, text))
	check(t, err)
	c.Path = ""
	return c
}

func uncommented(text string) string {
	return regexp.MustCompile(`(?m)^#([a-z_.]+ = )`).ReplaceAllString(text, "$1")
}

func TestExampleHoldsTheDefaults(t *testing.T) {
	got := load(t, string(must(os.ReadFile("../../../../mount.example.toml"))))
	want := Default()
	want.Disks, want.Listen = got.Disks, "127.0.0.1:9633"
	if len(got.Disks) != 6 || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestExampleAndManualHaveEveryKey(t *testing.T) {
	example := uncommented(string(must(os.ReadFile("../../../../mount.example.toml"))))
	c := load(t, example)
	_, err := coding.Choose(must(coding.ParseKind(c.Code)), c.Width, c.Tolerate, c.Helpers, c.Joint)
	check(t, err)

	manual := string(must(os.ReadFile("../../../../docs/config.md")))
	f := &file{text: example}
	for key := range keys {
		e, ok := f.lookup(key)
		if !ok || !strings.HasPrefix(strings.Split(example, "\n")[e.line-2], "# ") {
			t.Errorf("mount.example.toml does not explain %s", key)
		}
		if !strings.Contains(manual, "| `"+key+"` |") {
			t.Errorf("docs/config.md has no row for %s", key)
		}
	}
}

func TestSpellings(t *testing.T) {
	t.Setenv("HOME", "/home/me")
	for text, change := range map[string]func(*Config){
		`code = "MSCR"`:                    func(c *Config) { c.Code = "mscr" },
		`CODE = ' Clay '`:                  func(c *Config) { c.Code = "clay" },
		`smart.types = ["/a=b/ = sat,12"]`: func(c *Config) { c.SMARTTypes = map[string]string{"/a=b": "sat,12"} },
		`width = "Auto"`:                   func(c *Config) { c.Width = AutoWidth },
		`width = "06"`:                     func(c *Config) { c.Width = 6 },
		`tolerate = 2.0`:                   func(c *Config) { c.Tolerate = 2 },
		`cache = "64MiB"`:                  func(c *Config) { c.Cache = 64 << 20 },
		`cache = "64 mb"`:                  func(c *Config) { c.Cache = 64e6 },
		`cache = "1.500 GB"`:               func(c *Config) { c.Cache = 15e8 },
		`cache = "1.5 GiB"`:                func(c *Config) { c.Cache = 3 << 29 },
		`cache = 8_000_000`:                func(c *Config) { c.Cache = 8e6 },
		`disk-timeout = "1m30s"`:           func(c *Config) { c.DiskTimeout = 90 * time.Second },
		`disk_wait = "2 Minutes"`:          func(c *Config) { c.DiskWait = 2 * time.Minute },
		`disk_wait = 0`:                    func(c *Config) { c.DiskWait = 0 },
		`allow_other = "Yes"`:              func(c *Config) { c.AllowOther = true },
		`auto_replace = false`:             func(c *Config) { c.AutoReplace = false },
		`index = "~/a b/é/"`:               func(c *Config) { c.Index = "/home/me/a b/é" },
		`spares = ["~", '/x//']`:           func(c *Config) { c.Spares = []string{"/home/me", "/x"} },
		`listen = 9000`:                    func(c *Config) { c.Listen = "127.0.0.1:9000" },
		`listen = "[::1]:0"`:               func(c *Config) { c.Listen = "[::1]:0" },
		`listen = "off"`:                   func(*Config) {},

		`listen = "http://LocalHost:80/"`:                func(c *Config) { c.Listen = "localhost:80" },
		`pool = "0123456789ABCDEF0123456789ABCDEF"`:      func(c *Config) { c.Pool = strings.Repeat("0123456789abcdef", 2) },
		"[Repair]\nauto_replace = false":                 func(c *Config) { c.AutoReplace = false },
		`repair = { delay = "0s", threshold = 2 }`:       func(c *Config) { c.Repair.Delay, c.Repair.Threshold = 0, 2 },
		`repair.rate = "50 MB/s"`:                        func(c *Config) { c.Repair.Rate = 50e6 },
		`repair.rate = "unlimited"`:                      func(*Config) {},
		`repair.spare_after = "Never"`:                   func(c *Config) { c.Repair.SpareAfter = never },
		`repair.spare_after = "0s"`:                      func(c *Config) { c.Repair.SpareAfter = time.Millisecond },
		`scrub.every = "WEEKLY"`:                         func(c *Config) { c.Scrub.Every = 7 * day },
		`scrub.every = "1d 12h"`:                         func(c *Config) { c.Scrub.Every = 36 * time.Hour },
		`scrub.every = "never"`:                          func(c *Config) { c.Scrub.Every = never },
		`alert.command = "~/my scripts/tell"`:            func(c *Config) { c.Alert.Command = []string{"/home/me/my scripts/tell"} },
		`alert.command = ["logger", "-t", "~/$x"]`:       func(c *Config) { c.Alert.Command = []string{"logger", "-t", "~/$x"} },
		`alert.command = ""`:                             func(*Config) {},
		`alert.webhook = " https://example.org/Topic  "`: func(c *Config) { c.Alert.Webhook = "https://example.org/Topic" },
		`alert.format = "JSON"`:                          func(c *Config) { c.Alert.Format = "json" },
		`alert.full_percent = "85 %"`:                    func(c *Config) { c.Alert.FullPercent = 85 },
	} {
		want := load(t, twoDisks)
		change(want)
		if got := load(t, twoDisks+text); !reflect.DeepEqual(got, want) {
			t.Errorf("%s\n got %+v\nwant %+v", text, got, want)
		}
	}
}

func TestRefusals(t *testing.T) {
	for text, want := range map[string]string{
		`cahce = "1GiB"`:               `line 2: unknown key "cahce"; did you mean "cache"?`,
		`timeout = "1s"`:               `did you mean "disk_timeout"?`,
		`backup.usb.dayly = 1`:         `did you mean "backup.usb.daily"?`,
		`backup.every = "1d"`:          `did you mean "backup.NAME.every"?`,
		`backup.usb.daily = -1`:        `from 0 to 1000`,
		`dealy = "1s"`:                 `did you mean "delay", under [repair]?`,
		`delay = "1s"`:                 `delay belongs under [repair]`,
		"[alert]\nlisten = 80":         `line 3: unknown key "alert.listen"; listen belongs above the first [section]`,
		"\n[alerts]":                   `line 3: unknown section "alerts"; did you mean [alert]?`,
		`scrub = "weekly"`:             `scrub is a section`,
		`"\u001b[2J" = 1`:              `unknown key "\x1b[2j"`,
		`code = "msrc"`:                `line 2: code: "msrc" is not one of mscr, mbcr, clay, rs; did you mean "mscr"?`,
		`code = mscr # cheap`:          `line 2: the value needs quotes: code = "mscr"`,
		`cache = 64 mb`:                `line 2: the value needs quotes: cache = "64 mb"`,
		`allow_other = True`:           `allow_other = true`,
		`code = “rs”`:                  `typographic`,
		`code: "rs"`:                   `not a colon`,
		"code\u00a0= \"rs\"":           `U+00A0`,
		`spares = [/mnt/c]`:            `each path needs quotes`,
		`index = "/my\ disk"`:          `single quotes`,
		"spares = [\n\"/c\"\n\"/d\"]":  `line 4: not valid TOML`,
		"spares = [\n\"/c\",\n":        `line 3: not valid TOML`,
		"index = '/caf\xe9'":           `line 2: this is not UTF-8`,
		"spares = [\n'/\xe9']":         `line 3: this is not UTF-8`,
		"code = \x93rs\x94":            `line 2: this is not UTF-8`,
		"\x00":                         `line 2: this is not UTF-8`,
		`cache = 96`:                   `give a unit`,
		`cache = "1,5 GB"`:             `is not a size`,
		`cache = "64 mbi"`:             `did you mean "64 MB"?`,
		`cache = "-1GB"`:               `is not a size`,
		`cache = "9 EiB"`:              `over the limit`,
		`repair.rate = "0.5"`:          `give a unit`,
		`disk_wait = 30`:               `with its unit`,
		`disk_wait = ""`:               `with its unit`,
		`disk_wait = "3 secnds"`:       `did you mean "3 seconds"?`,
		`disk_wait = "99999999999h"`:   `ten years`,
		`disk_timeout = "0s"`:          `offline`,
		`scrub.every = "1M"`:           `minutes or months`,
		`scrub.every = "montly"`:       `did you mean "monthly"?`,
		`scrub.every = 0`:              `"never"`,
		`repair.spare_after = "nevr"`:  `did you mean "never"?`,
		`width = 33`:                   `from 1 to 32`,
		`width = [6]`:                  `a list is not`,
		`allow_other = "ture"`:         `did you mean "true"?`,
		`pool = "abc"`:                 `32 hex digits`,
		`listen = "localhost"`:         `address and port`,
		`listen = ":70000"`:            `address and port`,
		`index = "$HOME/x"`:            `not expanded`,
		`index = ""`:                   `not a path`,
		`index = " /var/x"`:            `starts with a space`,
		`index = "~no-such-user/x"`:    `no user "no-such-user"`,
		`spares = "/c"`:                `a list of paths`,
		"spares = [\n\n\"/mnt/a/\"]":   `line 4: spares: "/mnt/a" is listed twice`,
		`Disks = []`:                   `already set on line 1`,
		`alert.command = "mail -s x"`:  `no shell reads this`,
		`alert.command = ["", "x"]`:    `not a path`,
		`alert.webhook = "ntfy/topic"`: `not a web address`,
		"width = 1\njoint = 0":         `line 3: joint`,
		strings.Repeat("#", 1<<20):     `too large`,
	} {
		path := write(t, twoDisks+text)
		_, err := Load(path)
		wantError(t, err, path, want)
	}
}

func TestFilesThatAreNoConfig(t *testing.T) {
	_, err := Load(write(t, ""))
	wantError(t, err, "no disks are listed")
	_, err = Load(t.TempDir())
	wantError(t, err, "not a regular file")
	if _, err = Load(filepath.Join(t.TempDir(), "none")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing file gave %v", err)
	}
}

// savedForms returns text as various editors save it.
func savedForms(text string) map[string]string {
	utf16 := func(text string, bigEndian bool) string {
		var out []byte
		for _, r := range text {
			if pair := []byte{byte(r), byte(r >> 8)}; bigEndian {
				out = append(out, pair[1], pair[0])
			} else {
				out = append(out, pair...)
			}
		}
		return string(out)
	}
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	return map[string]string{
		"plain": text, "BOM": "\ufeff" + text, "CRLF": crlf, "CR": strings.ReplaceAll(text, "\n", "\r"),
		"UTF-16LE": utf16("\ufeff"+crlf, false), "UTF-16BE": utf16("\ufeff"+text, true),
		"UTF-16LE unmarked": utf16(text, false), "UTF-16BE unmarked": utf16(text, true),
	}
}

func TestEncodings(t *testing.T) {
	for name, text := range savedForms("# Fotos für alle\ndisks = [\"/mnt/é 1\", \"/mnt/写真\"]\n") {
		if got := load(t, text).Disks; !slices.Equal(got, []string{"/mnt/é 1", "/mnt/写真"}) {
			t.Errorf("%s: got %q", name, got)
		}
	}
	for text := range maps.Values(savedForms(twoDisks + "\nwdith = 4\n")) {
		_, err := Load(write(t, text))
		wantError(t, err, "line 3", `"width"`)
	}
}

func TestRelativePathsStartFromTheRealFile(t *testing.T) {
	path := write(t, "disks = [\"a/\", \"../b\"]\nalert.command = \"./tell\"")
	link := filepath.Join(t.TempDir(), "link.toml")
	check(t, os.Symlink(path, link))
	c, dir := must(Load(link)), filepath.Dir(path)
	if want := []string{dir + "/a", filepath.Dir(dir) + "/b"}; !slices.Equal(c.Disks, want) || c.Alert.Command[0] != dir+"/tell" {
		t.Errorf("got %q and %q", c.Disks, c.Alert.Command)
	}
}

func TestSearchOrder(t *testing.T) {
	work, user, system := t.TempDir(), t.TempDir(), t.TempDir()
	t.Chdir(work)
	t.Setenv("XDG_CONFIG_HOME", user)
	t.Setenv("CRFS_CONFIG", "")
	if _, err := find("", system); !errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), user) {
		t.Errorf("with no file: %v", err)
	}
	expect := func(flag, want string) {
		t.Helper()
		if got, err := find(flag, system); got != want {
			t.Errorf("found %q, %v; want %q", got, err, want)
		}
	}
	for _, dir := range []string{system, user + "/crfs", work} {
		check(t, os.MkdirAll(dir, 0o700))
		check(t, os.WriteFile(dir+"/mount.toml", nil, 0o600))
		expect("", dir+"/mount.toml")
	}
	t.Setenv("CRFS_CONFIG", "/missing.toml")
	expect("", "/missing.toml")
	expect("flag.toml", work+"/flag.toml")
}

func TestDefaultIndex(t *testing.T) {
	id := strings.Repeat("ab", 16)
	t.Setenv("HOME", "/home/me")
	for state, want := range map[string]string{"": "/home/me/.local/state", "relative": "/home/me/.local/state", "/state": "/state"} {
		t.Setenv("XDG_STATE_HOME", state)
		if user, root := must(defaultIndex(id, false)), must(defaultIndex(id, true)); user != want+"/crfs/"+id || root != "/var/lib/crfs/"+id {
			t.Errorf("XDG_STATE_HOME=%s: got %s, and %s for root", state, user, root)
		}
	}
	_, err := Default().IndexDir("")
	wantError(t, err, "32 hex digits")
}

func TestDisagreement(t *testing.T) {
	spec := placement.Fixed(coding.Spec{Kind: coding.Clay, N: 6, K: 4})
	for _, text := range []string{"", `code = "CLAY"`, "width = 6\ntolerate = 2"} {
		if got := load(t, twoDisks+text).Disagreement(spec); got != "" {
			t.Errorf("%q: %s", text, got)
		}
	}
	c := load(t, twoDisks+"code = \"rs\"\nwidth = 6\ntolerate = 3")
	c.Path = "/my pool.toml"
	wantError(t, errors.New(c.Disagreement(spec)),
		"says code = rs, tolerate = 3, but", "clay 4+2", "crfs convert -c '/my pool.toml' --code rs --width 6 --tolerate 3")
}
