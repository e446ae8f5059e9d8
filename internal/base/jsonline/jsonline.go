// Package jsonline appends a JSON object, for the lines that every call writes. It spares
// them reflection, and gives the bytes that encoding/json gives without its HTML escaping.
package jsonline

import (
	"bytes"
	"encoding/json"
	"strconv"
	"time"
)

// Line is one object. Keys are the program's own text, and are not escaped.
type Line struct{ b []byte }

// Begin starts the line anew, in the same memory.
func (l *Line) Begin() { l.b = append(l.b[:0], '{') }

// End returns the line with its line feed. It is good until the next Begin.
func (l *Line) End() []byte {
	l.b = append(l.b, '}', '\n')
	return l.b
}

// Open starts an object within the line.
func (l *Line) Open(key string) {
	l.key(key)
	l.b = append(l.b, '{')
}

// Close ends what Open started.
func (l *Line) Close() { l.b = append(l.b, '}') }

// List adds n objects, whose fields item writes. It adds nothing if there are none.
func (l *Line) List(key string, n int, item func(i int)) {
	if n == 0 {
		return
	}
	l.key(key)
	l.b = append(l.b, '[')
	for i := range n {
		l.b = append(l.b, '{')
		item(i)
		l.b = append(l.b, '}', ',')
	}
	l.b[len(l.b)-1] = ']'
}

func (l *Line) key(key string) {
	if l.b[len(l.b)-1] != '{' {
		l.b = append(l.b, ',')
	}
	l.b = append(append(append(l.b, '"'), key...), '"', ':')
}

// Int adds a number.
func (l *Line) Int(key string, value int64) {
	l.key(key)
	l.b = strconv.AppendInt(l.b, value, 10)
}

// Time adds a time, as RFC 3339 writes it.
func (l *Line) Time(key string, value time.Time) {
	l.key(key)
	l.b = append(value.AppendFormat(append(l.b, '"'), time.RFC3339Nano), '"')
}

// Text adds a string, which may hold any bytes.
func (l *Line) Text(key, value string) {
	l.key(key)
	if isPlain(value) {
		l.b = append(append(append(l.b, '"'), value...), '"')
		return
	}
	out := bytes.NewBuffer(l.b)
	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(value) // a string always encodes
	l.b = bytes.TrimSuffix(out.Bytes(), []byte("\n"))
}

var plain = func() (set [256]bool) {
	for c := ' '; c <= '~'; c++ {
		set[c] = c != '"' && c != '\\'
	}
	return set
}()

func isPlain(text string) bool {
	for i := range len(text) {
		if !plain[text[i]] {
			return false
		}
	}
	return true
}
