package config

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

const (
	day   = 24 * time.Hour
	week  = 7 * day
	month = 30 * day

	maxDuration = 3650 * day
	maxSize     = 1 << 50
)

var timeUnits = map[string]time.Duration{
	"ms": time.Millisecond,
	"s":  time.Second, "sec": time.Second, "secs": time.Second, "second": time.Second, "seconds": time.Second,
	"m": time.Minute, "min": time.Minute, "mins": time.Minute, "minute": time.Minute, "minutes": time.Minute,
	"h": time.Hour, "hr": time.Hour, "hrs": time.Hour, "hour": time.Hour, "hours": time.Hour,
	"d": day, "day": day, "days": day,
	"w": week, "week": week, "weeks": week,
	"month": month, "months": month,
}

// amount matches a number and its unit. It allows no comma, which is 1.5 to some and 1,500 to others.
var amount = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?([a-z]*) ?`)

func (v value) duration() (time.Duration, error) {
	bad := v.isNot(`a time with its unit, such as "30s", "10min", "2h" or "7d"`)
	text := v.word()
	if text == "0" {
		return 0, nil
	}
	total := 0.0
	for first := true; first || text != ""; first = false {
		m := amount.FindStringSubmatch(text)
		if m == nil {
			return 0, bad
		}
		n, err := strconv.ParseFloat(m[1], 64)
		if err != nil || timeUnits[m[2]] == 0 {
			return 0, suggestUnit(bad, m[1], m[2], slices.Sorted(maps.Keys(timeUnits)))
		}
		total += n * float64(timeUnits[m[2]])
		text = text[len(m[0]):]
	}
	if total > float64(maxDuration) {
		return 0, fmt.Errorf("%.60q is over the limit of ten years", v.text)
	}
	return time.Duration(total), nil
}

func suggestUnit(err error, number, unit string, units []string) error {
	lower := mapped(units, strings.ToLower)
	if guess, ok := Nearest(unit, lower); ok && len(unit) > 1 {
		return fmt.Errorf("%w; did you mean %.60q?", err, number+" "+units[slices.Index(lower, guess)])
	}
	return err
}

func (v value) timeout() (time.Duration, error) {
	d, err := v.duration()
	if err == nil && d < 100*time.Millisecond {
		return 0, fmt.Errorf(`%.60q would take working disks offline; the least is "100ms"`, v.text)
	}
	return d, err
}

func (v value) settleAfter() (time.Duration, error) {
	if v.word() == "auto" {
		return 0, nil
	}
	d, err := v.duration()
	if err != nil || d < time.Second {
		return 0, v.suggesting(v.isNot(`"auto" or a time of at least a second, such as "4h"`), "auto")
	}
	return d, nil
}

func (v value) isNever() bool {
	return slices.Contains([]string{"never", "off", "false"}, v.word())
}

// wait is a duration or never. No wait at all must not be taken for never.
func (v value) wait() (time.Duration, error) {
	if v.isNever() {
		return never, nil
	}
	d, err := v.duration()
	if err != nil {
		return 0, v.suggesting(fmt.Errorf(`%w, nor "never"`, err), "never")
	}
	return max(d, time.Millisecond), nil
}

var periods = map[string]time.Duration{"daily": day, "weekly": week, "monthly": month}

func (v value) period() (time.Duration, error) {
	if v.isNever() {
		return never, nil
	}
	if d, ok := periods[v.word()]; ok {
		return d, nil
	}
	if m := amount.FindStringSubmatch(v.word()); m != nil && m[0] == v.word() && m[2] == "m" {
		return 0, fmt.Errorf("%.60q could be minutes or months; write %q or %q", v.text, m[1]+" min", m[1]+" months")
	}
	d, err := v.duration()
	if err != nil || d == 0 {
		bad := v.isNot(`"monthly", "weekly", "daily", "never" or a time such as "14d"`)
		return 0, v.suggesting(bad, "monthly", "weekly", "daily", "never")
	}
	return d, nil
}

// grouped matches a number such as 1.500, which is one and a half to some and fifteen hundred to others.
var grouped = regexp.MustCompile(`^[1-9]\d{0,2}\.\d\d0$`)

// ParseSize reads a size in an argument, refusing one that could be read in two ways.
// A config file's point is always a decimal point, as files that have been in use must go on loading.
func ParseSize(text string) (int64, error) {
	v := value{text: text}
	if m := amount.FindStringSubmatch(v.word()); m != nil && grouped.MatchString(m[1]) {
		return 0, fmt.Errorf("%.60q is ambiguous; write the number as %s or as %s", text,
			strings.TrimSuffix(strings.TrimRight(m[1], "0"), "."), strings.Replace(m[1], ".", "", 1))
	}
	return v.size(v.word(), 0)
}

// size refuses less than least, which is nearly always a number that lacks its unit.
func (v value) size(text string, least uint64) (int64, error) {
	bad := v.isNot(`a size such as "64MiB" or "1.5 GB"`)
	m := amount.FindStringSubmatch(text)
	switch {
	case strings.Contains(text, ","):
		return 0, fmt.Errorf("%w: a comma is ambiguous; write a fraction with a point, and thousands with nothing", bad)
	case m == nil || m[0] != text:
		return 0, bad
	}
	n, err := humanize.ParseBigBytes(text)
	switch {
	case err != nil:
		return 0, suggestUnit(bad, m[1], m[2], []string{"MiB", "GiB", "KiB", "TiB", "MB", "GB", "kB", "TB"})
	case !n.IsUint64() || n.Uint64() > maxSize:
		return 0, fmt.Errorf("%.60q is over the limit of %s", v.text, humanize.IBytes(maxSize))
	case n.Uint64() < least:
		return 0, fmt.Errorf(`%.60q is %d bytes, and the least is %s; give a unit, as in "64MiB"`, v.text, n, humanize.Bytes(least))
	}
	return n.Int64(), nil
}

func (v value) cacheSize() (int64, error) {
	return v.size(v.word(), humanize.MByte)
}

func (v value) bufferSize() (int64, error) {
	if v.word() == "auto" {
		return 0, nil
	}
	return v.size(v.word(), humanize.MByte)
}

var noLimit = regexp.MustCompile(`^(unlimited|0+(\.0+)? ?([kmg]i?)?b?)$`)

func (v value) rate() (int64, error) {
	text := strings.TrimSpace(strings.TrimSuffix(v.word(), "/s"))
	if noLimit.MatchString(text) {
		return 0, nil
	}
	n, err := v.size(text, humanize.KByte)
	if err != nil {
		return 0, v.suggesting(err, "unlimited")
	}
	return n, nil
}
