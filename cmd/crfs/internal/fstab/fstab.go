// Package fstab knows what this host is set up to mount, and so tells a disk from the bare
// directory that it should be mounted on.
package fstab

import (
	"cmp"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/coreos/go-systemd/v22/unit"
)

// An Entry is a mount that the host is set up to make.
type Entry struct {
	Source, Target, Type string
	Options              []string
	From                 string // the file that says so
}

// Has reports whether an option is given, with a value or without.
func (e Entry) Has(option string) bool {
	return slices.ContainsFunc(e.Options, func(given string) bool { return given == option || strings.HasPrefix(given, option+"=") })
}

// Lines returns the mounts in /etc/fstab, or in $LIBMOUNT_FSTAB, which mount(8) obeys too.
// A host with no readable fstab, such as a container, has none.
func Lines() []Entry {
	path := cmp.Or(os.Getenv("LIBMOUNT_FSTAB"), "/etc/fstab")
	text, _ := os.ReadFile(path)
	return parse(string(text), path)
}

func parse(text, from string) (entries []Entry) {
	for line := range strings.Lines(text) {
		fields := strings.Fields(line)
		if len(fields) < 2 || strings.HasPrefix(fields[0], "#") || !filepath.IsAbs(fields[1]) {
			continue
		}
		fields = append(fields, "", "")
		if fields[2] != "swap" {
			entries = append(entries, Entry{unescape(fields[0]), filepath.Clean(unescape(fields[1])), fields[2], strings.Split(fields[3], ","), from})
		}
	}
	return entries
}

var octal = regexp.MustCompile(`\\[0-3][0-7]{2}`)

func unescape(field string) string {
	return octal.ReplaceAllStringFunc(field, func(escape string) string {
		b, _ := strconv.ParseUint(escape[1:], 8, 8) // the pattern admits nothing else
		return string([]byte{byte(b)})
	})
}

// enabledUnits returns the mount units that some other unit pulls in. A unit's name is its mount point.
func enabledUnits(dirs ...string) (entries []Entry) {
	for _, dir := range dirs {
		links, _ := filepath.Glob(dir + "/*.*/*mount") // the pattern is well-formed
		for _, link := range links {
			name, kind, pulled := filepath.Base(link), filepath.Ext(link), filepath.Ext(filepath.Dir(link))
			if (kind == ".mount" || kind == ".automount") && (pulled == ".wants" || pulled == ".requires") {
				entries = append(entries, Entry{Target: unit.UnitNamePathUnescape(strings.TrimSuffix(name, kind)), From: name})
			}
		}
	}
	return entries
}
