package row

import (
	"fmt"
	"time"
	"unicode"
	"unicode/utf8"
)

// AppendPlain appends r as name, tab and value, both escaped.
func (r Row) AppendPlain(dst []byte) []byte {
	dst = appendEscaped(dst, r.Name)
	if r.NameOnly || r.Folder {
		return dst
	}
	return appendEscaped(append(dst, '\t'), string(r.Value))
}

// AppendLong appends r as name, value, publisher and expiry, with tabs between them. The
// value is left out as in AppendPlain.
func (r Row) AppendLong(dst []byte) []byte {
	if dst = r.AppendPlain(dst); r.Folder {
		return dst
	}
	dst = append(appendEscaped(append(dst, '\t'), r.Publisher), '\t')
	if r.Expires.IsZero() {
		return append(dst, "never"...)
	}
	return r.Expires.UTC().AppendFormat(dst, time.RFC3339)
}

// Escape returns s with control characters, backslashes and bytes that are not
// UTF-8 written as in a Go string. Different texts stay different.
func Escape(s string) string { return string(appendEscaped(nil, s)) }

// Defuse makes a message safe to print, whoever wrote its parts. Unlike Escape
// it keeps line breaks, tabs and backslashes.
func Defuse(message string) string {
	return string(appendSafe(nil, message, nil))
}

var shortEscapes = map[rune]string{'\\': `\\`, '\t': `\t`, '\n': `\n`, '\r': `\r`}

func appendEscaped(dst []byte, s string) []byte { return appendSafe(dst, s, shortEscapes) }

func appendSafe(dst []byte, s string, short map[rune]string) []byte {
	for len(s) > 0 {
		c, size := utf8.DecodeRuneInString(s)
		switch {
		case c >= ' ' && c <= '~' && c != '\\':
			dst = append(dst, s[0])
		case short[c] != "":
			dst = append(dst, short[c]...)
		case c == '\\' || c == '\n' || c == '\t':
			dst = append(dst, s[0])
		case size == 1: // an ASCII control, or not UTF-8
			dst = fmt.Appendf(dst, `\x%02x`, s[0])
		case isControl(c):
			dst = fmt.Appendf(dst, `\u%04x`, c)
		default:
			dst = append(dst, s[:size]...)
		}
		s = s[size:]
	}
	return dst
}

// isControl reports whether c can move a cursor, start an escape sequence,
// break a line or reorder the text around it.
func isControl(c rune) bool {
	if c <= unicode.MaxLatin1 {
		return unicode.IsControl(c)
	}
	return unicode.In(c, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}
