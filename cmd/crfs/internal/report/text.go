package report

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Safe makes users' text fit for one line of a terminal or a page: control characters, marks that
// reorder text and bytes that are not UTF-8 become visible escapes.
func Safe(text string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if isHidden(r, size) {
			writeEscaped(&out, text[:size])
		} else {
			out.WriteString(text[:size])
		}
		text = text[size:]
	}
	return out.String()
}

func isHidden(r rune, size int) bool {
	invalid := r == utf8.RuneError && size == 1
	return invalid || unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

// writeEscaped uses only escapes that a shell's $'...' reads back.
func writeEscaped(out *strings.Builder, char string) {
	switch char {
	case "\n":
		out.WriteString(`\n`)
	case "\t":
		out.WriteString(`\t`)
	default:
		for _, b := range []byte(char) {
			fmt.Fprintf(out, `\x%02x`, b)
		}
	}
}

// Quote returns word as a shell must be given it. The result is also Safe.
func Quote(word string) string {
	switch {
	case word != "" && word[0] != '=' && !strings.ContainsFunc(word, needsQuotes) && Safe(word) == word:
		return word
	case Safe(word) == word:
		return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	default:
		return "$'" + Safe(strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(word)) + "'"
	}
}

func needsQuotes(r rune) bool {
	return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("/._-+:,=@", r)
}

// Command joins words into a line that can be pasted into a shell.
func Command(words ...string) string {
	quoted := make([]string, len(words))
	for i, word := range words {
		quoted[i] = Quote(word)
	}
	return strings.Join(quoted, " ")
}
