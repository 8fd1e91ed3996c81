package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"unicode"

	"github.com/pelletier/go-toml/v2/unstable"
)

// A span is a range of bytes in a file's text.
type span struct{ start, end int }

// An entry is a section's header, or a key with its value.
type entry struct {
	span
	line      int
	key       string // with its section, in lower case: "repair.delay"
	isSection bool
	value     value
}

// A value is TOML that has not been given its meaning yet.
type value struct {
	span  // of anything but a list
	line  int
	kind  unstable.Kind
	text  string
	items []value
	dir   string // where a relative path starts
}

// itemError blames one item of a list, which may be lines below its key.
type itemError struct {
	error
	line int
}

func (e entry) lineOf(err error) int {
	if item, ok := errors.AsType[itemError](err); ok {
		return item.line
	}
	return e.line
}

// entries parses the text, keeping the positions that errors and edits need.
func (f *file) entries() ([]entry, error) {
	var parser unstable.Parser
	parser.Reset(masked(f.text))
	var entries []entry
	section := ""
	for parser.NextExpression() {
		node := parser.Expression()
		if node.Kind == unstable.KeyValue {
			entries = f.appendKeyValue(entries, section, node)
			continue
		}
		name, line := f.keyOf(node)
		entries = append(entries, entry{key: name, line: line, isSection: true})
		section = name + "."
	}
	if err := parser.Error(); err != nil {
		return nil, f.syntaxError(&parser, err)
	}
	return entries, f.checkEncoding(entries)
}

func (f *file) checkEncoding(entries []entry) error {
	for _, e := range entries {
		for _, v := range e.value.list() {
			if isGarbled(f.text[v.start:v.end]) {
				return f.errorAt(v.line, errEncoding)
			}
		}
	}
	return nil
}

func (f *file) appendKeyValue(entries []entry, section string, node *unstable.Node) []entry {
	name, line := f.keyOf(node)
	key := section + name
	if node.Value().Kind == unstable.InlineTable {
		for children := node.Value().Children(); children.Next(); {
			entries = f.appendKeyValue(entries, key+".", children.Node())
		}
		return entries
	}
	if key == "repair.auto_replace" {
		key = "auto_replace"
	}
	return append(entries, entry{span: spanOf(node), line: line, key: key, value: f.valueOf(node.Value(), line)})
}

func (f *file) keyOf(node *unstable.Node) (key string, line int) {
	var parts []string
	for it := node.Key(); it.Next(); {
		parts = append(parts, strings.ReplaceAll(strings.ToLower(string(it.Node().Data)), "-", "_"))
		line = f.lineAt(spanOf(it.Node()).start)
	}
	return strings.Join(parts, "."), line
}

func (f *file) valueOf(node *unstable.Node, line int) value {
	v := value{span: spanOf(node), line: line, kind: node.Kind, text: string(node.Data), dir: filepath.Dir(f.target)}
	if node.Kind != unstable.Array {
		v.line = f.lineAt(v.start)
		return v
	}
	for children := node.Children(); children.Next(); {
		v.items = append(v.items, f.valueOf(children.Node(), line))
	}
	return v
}

func spanOf(node *unstable.Node) span {
	return span{int(node.Raw.Offset), int(node.Raw.Offset + node.Raw.Length)}
}

func (f *file) lineAt(offset int) int {
	return strings.Count(f.text[:offset], "\n") + 1
}

// lineAround is the line that holds offset, with its line ending.
func (f *file) lineAround(offset int) span {
	line := span{strings.LastIndexByte(f.text[:offset], '\n') + 1, len(f.text)}
	if n := strings.IndexByte(f.text[offset:], '\n'); n >= 0 {
		line.end = offset + n + 1
	}
	return line
}

func (f *file) syntaxError(parser *unstable.Parser, err error) error {
	offset := len(strings.TrimRight(f.text, "\r\n"))
	if parseErr, ok := errors.AsType[*unstable.ParserError](err); ok && len(parseErr.Highlight) > 0 {
		offset = min(offset, int(parser.Range(parseErr.Highlight).Offset))
	}
	line := f.lineAround(offset)
	return f.errorAt(f.lineAt(offset), explainSyntax(strings.Trim(f.text[line.start:line.end], " \t\r\n"), err))
}

var (
	bareValue  = regexp.MustCompile(`^([\w.-]+)\s*=\s*([^\s"'\[{#][^"'#]*?)\s*(#.*)?$`)
	bareItem   = regexp.MustCompile(`^([\w.-]+\s*=\s*\[\s*)?[/~]`)
	colonValue = regexp.MustCompile(`^([\w.-]+)\s*:`)
	credential = regexp.MustCompile(`(?i)secret|access_?key|key_?id|app(lication)?_?key|token|pass(word|phrase)`)
)

// explainSyntax puts the usual slips in the words of their fix. It quotes no credential, and no webhook, whose address is a secret.
func explainSyntax(line string, err error) error {
	bare, colon := bareValue.FindStringSubmatch(line), colonValue.FindStringSubmatch(line)
	code, _, _ := strings.Cut(line, "#")
	switch {
	case isGarbled(code):
		return errEncoding
	case strings.ContainsAny(code, "“”„‘’«»"):
		return errors.New(`the quotes are typographic; use straight ones: "`)
	case strings.ContainsFunc(code, isInvisible):
		return fmt.Errorf("an invisible character, %U, is in the way; type the line again", firstInvisible(code))
	case bare != nil && (strings.EqualFold(bare[2], "true") || strings.EqualFold(bare[2], "false")):
		return fmt.Errorf("write it in lower case: %s = %s", bare[1], strings.ToLower(bare[2]))
	case bare != nil && credential.MatchString(bare[1]):
		return fmt.Errorf("%s does not belong in the config; a secret goes in a private file, which s3.credentials_file or key_file names", bare[1])
	case bare != nil && !strings.Contains(line, "://") && !strings.Contains(bare[1], "credentials"):
		return fmt.Errorf("the value needs quotes: %s = %q", bare[1], bare[2])
	case bare != nil:
		return fmt.Errorf("the value of %s needs quotes", bare[1])
	case bareItem.MatchString(line):
		return errors.New(`each path needs quotes: ["/mnt/disk1", "/mnt/disk2"]`)
	case colon != nil:
		return fmt.Errorf("write = after %s, not a colon", colon[1])
	case strings.HasPrefix(line, ";") || strings.HasPrefix(line, "//"):
		return errors.New("a comment starts with #")
	case strings.Contains(code, `\`):
		return fmt.Errorf("not valid TOML: %w; text with a backslash goes in 'single quotes', and spaces need none", err)
	default:
		return fmt.Errorf("not valid TOML: %w", err)
	}
}

func isInvisible(r rune) bool {
	return r != '\t' && !unicode.IsPrint(r)
}

func firstInvisible(text string) rune {
	return []rune(text[strings.IndexFunc(text, isInvisible):])[0]
}
