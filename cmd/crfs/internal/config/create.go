package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"crfs/cmd/crfs/internal/place"
	"crfs/internal/hostfile"
)

// otherSettings uses dotted keys, so that any line can be switched on, or another appended, by itself.
const otherSettings = `
# Other settings, with their defaults. To change one, remove its "#".
# mount.example.toml explains them.
#cache = "96MiB"
#write_buffer = "auto"
#disk_timeout = "30s"
#disk_wait = "30s"
#auto_replace = true
#allow_other = false
#repair.delay = "10s"
#repair.threshold = 1
#repair.rate = 0
#repair.spare_after = "1h"
#scrub.every = "monthly"
#snapshots.hourly = 0
#snapshots.daily = 0
#snapshots.weekly = 0
#snapshots.monthly = 0
#alert.format = "ntfy"
#alert.full_percent = 90

# These are off until set.
#listen = "127.0.0.1:9633"
#alert.command = "/usr/local/bin/crfs-alert"
#alert.webhook = "https://ntfy.example.org/my-nas"
`

// A setting is a key with its value as TOML, or "" when it is not set.
type setting struct{ key, value string }

// description lists the single values that crfs itself writes.
func (c *Config) description() []setting {
	return []setting{
		{"pool", optionalText(c.Pool)},
		{"index", optionalText(c.Index)},
		{"key_file", optionalText(c.KeyFile)},
		{"compress", optionalFlag(c.Compress)},
		{"code", optionalText(c.Code)},
		{"width", c.widthSetting()},
		{"tolerate", optionalNumber(c.Tolerate)},
		{"helpers", optionalNumber(c.Helpers)},
		{"joint", optionalNumber(c.Joint)},
	}
}

func optionalText(text string) string {
	if text == "" {
		return ""
	}
	return quote(text)
}

func optionalFlag(on bool) string {
	if !on {
		return ""
	}
	return "true"
}

func optionalNumber(n int) string {
	if n == 0 {
		return ""
	}
	return strconv.Itoa(n)
}

// quote writes a TOML basic string. strconv.Quote would use escapes that TOML lacks.
func quote(text string) string {
	var out strings.Builder
	for _, r := range text {
		switch {
		case r == '"' || r == '\\':
			out.WriteString(`\` + string(r))
		case unicode.IsControl(r) || r == utf8.RuneError:
			fmt.Fprintf(&out, `\u%04X`, r)
		default:
			out.WriteRune(r)
		}
	}
	return `"` + out.String() + `"`
}

func listText(key string, paths []string) string {
	text := key + " = [\n"
	for _, path := range paths {
		text += "  " + quote(path) + ",\n"
	}
	return text + "]"
}

func (c *Config) newText() string {
	text := "# A crfs pool. If this file is lost, crfs import writes it again from the disks.\n\n" +
		"# A disk is known by its label, so the order does not matter.\n" + listText("disks", c.Disks) + "\n"
	if len(c.Spares) > 0 {
		text += listText("spares", c.Spares) + "\n"
	}
	for _, s := range c.description() {
		if s.key == "code" && c.Width != 0 {
			text += "\n# These only describe the pool. To change its code, run crfs convert.\n"
		}
		if s.value != "" {
			text += s.key + " = " + s.value + "\n"
		}
	}
	return text + c.s3Text() + c.otherText()
}

// otherText is otherSettings, with the lines switched on that c has other values for.
func (c *Config) otherText() (text string) {
	changed := c.changed()
	for line := range strings.Lines(otherSettings) {
		if i := slices.IndexFunc(changed, func(s setting) bool { return strings.HasPrefix(line, "#"+s.key+" = ") }); i >= 0 {
			line = changed[i].line() + "\n"
		}
		text += line
	}
	for _, s := range c.changedOfBackups() {
		text += s.line() + "\n"
	}
	return text
}

// newFile returns the file that Create would write, having checked that it loads.
func (c *Config) newFile() (*file, error) {
	c, err := c.absolute()
	if err != nil {
		return nil, err
	}
	if _, err := os.Lstat(c.Path); err == nil {
		return nil, existsError(c.Path)
	}
	f := &file{path: c.Path, target: c.Path, text: c.newText()}
	_, err = f.verify(c)
	return f, err
}

type existsError string

func (e existsError) Error() string {
	return string(e) + " already exists; move it away, or name another file with -c"
}
func (existsError) Unwrap() error { return fs.ErrExist }

// CheckCreate reports why Create would fail, and writes nothing. Call it before labelling any disk.
func (c *Config) CheckCreate() error {
	f, err := c.newFile()
	if err != nil {
		return err
	}
	if dir, err := place.Writable(filepath.Dir(f.path)); err != nil {
		return fmt.Errorf("cannot write %s: %s: %w; name another file with -c", f.path, dir, err)
	}
	return nil
}

// Create writes a new, commented file at c.Path with the pool's id, disks, spares, index, code and portable settings.
// It makes missing folders. It never replaces a file: that error wraps fs.ErrExist.
func (c *Config) Create() error {
	f, err := c.newFile()
	if err != nil {
		return err
	}
	err = hostfile.MakeDirs(filepath.Dir(f.path), 0o755)
	if err == nil {
		err = hostfile.Create(f.path, []byte(f.text), 0o644)
	}
	switch {
	case errors.Is(err, fs.ErrExist):
		return existsError(f.path)
	case err != nil:
		return fmt.Errorf("write %s: %w", f.path, err)
	}
	return nil
}
