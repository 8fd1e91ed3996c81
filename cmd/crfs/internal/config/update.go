package config

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"unicode/utf8"
)

// updating keeps a process's updates from undoing each other. Between processes, the pool's lock does.
var updating sync.Mutex

// Update reads the file afresh, lets change edit it, and saves what it did to Pool, Disks, Spares, Index, KeyFile,
// Compress and the code's settings. All else stays as it was: comments, spelling, encoding, mode, owner and symlinks.
// The order of a list is not a change, and with no change nothing is written. It returns the new config.
func Update(path string, change func(*Config)) (*Config, error) {
	updating.Lock()
	defer updating.Unlock()

	f, err := readFile(path)
	if err != nil {
		return nil, err
	}
	before := f.text
	updated, err := f.edit(change)
	if err != nil || f.text == before {
		return updated, err
	}
	if err := f.save(); err != nil {
		return nil, fmt.Errorf("update %s: %w", f.path, err)
	}
	return updated, nil
}

func (f *file) edit(change func(*Config)) (*Config, error) {
	want, err := f.config()
	if err != nil {
		return nil, err
	}
	had := want.description()
	change(want)
	if want, err = want.absolute(); err != nil {
		return nil, err
	}
	f.setList("disks", want.Disks)
	f.setList("spares", want.Spares)
	for i, s := range want.description() {
		if s != had[i] {
			f.set(s)
		}
	}
	return f.verify(want)
}

// verify loads the text and checks that it says what was meant, so that a bad file is never written.
func (f *file) verify(want *Config) (*Config, error) {
	for _, path := range slices.Concat(want.Disks, want.Spares, []string{want.Index, want.KeyFile}) {
		if !utf8.ValidString(path) {
			return nil, fmt.Errorf("%s cannot hold the path %q, which is not UTF-8; rename it", f.path, path)
		}
	}
	got, err := f.config()
	if err != nil {
		return nil, fmt.Errorf("the config was not written, as it would be wrong: %w", err)
	}
	if !sameSet(got.Disks, want.Disks) || !sameSet(got.Spares, want.Spares) ||
		!slices.Equal(got.description(), want.description()) {
		return nil, fmt.Errorf("%s was not written, as it would not say what was meant; edit it by hand", f.path)
	}
	return got, nil
}

func sameSet(a, b []string) bool {
	return slices.Equal(slices.Sorted(slices.Values(a)), slices.Sorted(slices.Values(b)))
}

// lookup parses again, as each edit moves what follows it. An edit that broke the text is caught by verify.
func (f *file) lookup(key string) (entry, bool) {
	entries, err := f.entries()
	i := slices.IndexFunc(entries, func(e entry) bool { return e.key == key && !e.isSection })
	if err != nil || i < 0 {
		return entry{}, false
	}
	return entries[i], true
}

func (f *file) set(s setting) {
	switch e, present := f.lookup(s.key); {
	case !present:
		f.addLine(s.key + " = " + s.value)
	case s.value == "":
		f.remove(e.span)
	default:
		f.replace(e.value.span, s.value)
	}
}

// addLine puts a top-level key below the last of those that describe the pool, so above any section.
func (f *file) addLine(line string) {
	end := 0
	for _, s := range append(new(Config).description(), setting{key: "disks"}, setting{key: "spares"}) {
		if e, ok := f.lookup(s.key); ok {
			end = max(end, f.lineAround(e.end).end)
		}
	}
	if !strings.HasSuffix(f.text[:end], "\n") {
		line = "\n" + line
	}
	f.insert(end, line+"\n")
}

// setList puts a new path in the place of one that left, where the comment about that slot is.
func (f *file) setList(key string, want []string) {
	e, present := f.lookup(key)
	if !present {
		if len(want) > 0 {
			f.addLine(listText(key, want))
		}
		return
	}
	added := slices.Clone(want)
	var gone []span
	for _, item := range e.value.items {
		if path, err := item.path(); err == nil && slices.Contains(added, path) {
			at := slices.Index(added, path)
			added = slices.Delete(added, at, at+1)
		} else {
			gone = append(gone, item.span)
		}
	}
	for i, item := range slices.Backward(gone) {
		if i < len(added) {
			f.replace(item, quote(added[i]))
		} else {
			f.removeItem(item)
		}
	}
	for _, path := range added[min(len(gone), len(added)):] {
		f.appendItem(key, quote(path))
	}
}

func (f *file) removeItem(item span) {
	before := strings.TrimRight(f.text[:item.start], " \t")
	if next := f.skipBlank(item.end); f.text[next] == ',' {
		f.remove(span{next, next + 1})
	} else if strings.HasSuffix(before, ",") {
		item.start = len(before) - 1
	}
	f.remove(item)
}

// appendItem follows the list's layout: all on a line, or a line each.
func (f *file) appendItem(key, item string) {
	e, present := f.lookup(key)
	if !present {
		return
	}
	bracket := e.end - 1
	lastLine := f.lineAround(bracket).start
	ownLines := strings.TrimSpace(f.text[lastLine:bracket]) == ""
	if len(e.value.items) == 0 {
		if ownLines {
			f.insert(lastLine, "  "+item+",\n")
		} else {
			f.insert(bracket, item)
		}
		return
	}
	last := e.value.items[len(e.value.items)-1]
	if !ownLines {
		f.insert(last.end, ", "+item)
		return
	}
	f.insert(lastLine, f.indentAt(last.start)+item+",\n")
	if f.text[f.skipBlank(last.end)] != ',' {
		f.insert(last.end, ",")
	}
}

func (f *file) indentAt(offset int) string {
	line := f.text[f.lineAround(offset).start:offset]
	return line[:len(line)-len(strings.TrimLeft(line, " \t"))]
}

// skipBlank returns the offset of the next token inside a list, past spaces and comments.
func (f *file) skipBlank(offset int) int {
	for {
		switch f.text[offset] {
		case ' ', '\t', '\r', '\n':
			offset++
		case '#':
			offset = f.lineAround(offset).end
		default:
			return offset
		}
	}
}

// remove deletes s, and its line if nothing else is on it.
func (f *file) remove(s span) {
	line := span{f.lineAround(s.start).start, f.lineAround(s.end).end}
	before, after := f.text[line.start:s.start], f.text[s.end:line.end]
	if strings.TrimSpace(before+after) == "" {
		s = line
	} else if before == "" || strings.ContainsAny(before[len(before)-1:], " \t[") {
		s.end += len(after) - len(strings.TrimLeft(after, " \t"))
	}
	f.replace(s, "")
}

func (f *file) insert(offset int, text string) {
	f.replace(span{offset, offset}, text)
}

func (f *file) replace(s span, text string) {
	if strings.Contains(f.text, "\r\n") {
		text = strings.ReplaceAll(text, "\n", "\r\n")
	}
	f.text = f.text[:s.start] + text + f.text[s.end:]
}
