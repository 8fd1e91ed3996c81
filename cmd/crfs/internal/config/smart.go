package config

import (
	"regexp"
	"strings"
)

// smartEntry is a member's path and a type for smartctl's -d, such as "sat,12" or "usbjmicron,x".
var smartEntry = regexp.MustCompile(`^(.*\S)\s*=\s*([a-z0-9][\w,+/]*)$`)

// smartTypes returns the types by path.
func (v value) smartTypes() (types map[string]string, err error) {
	for _, item := range v.list() {
		parts := smartEntry.FindStringSubmatch(strings.TrimSpace(item.text))
		if parts == nil {
			return nil, itemError{item.isNot(`a disk and its type for smartctl, such as "/mnt/disk1=usbjmicron"`), item.line}
		}
		item.text = parts[1]
		path, err := item.disk()
		if err != nil {
			return nil, itemError{err, item.line}
		}
		if types == nil {
			types = map[string]string{}
		}
		types[path] = parts[2]
	}
	return types, nil
}
