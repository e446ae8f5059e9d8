// Package xmltree reads a small XML document from an untrusted sender into a
// tree. It goes by local names alone, since senders get namespaces wrong.
package xmltree

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"

	"github.com/pcscf/pcscf/internal/base/textfile"
)

// maxDepth is twice what the deepest PIDF-LO, a prism, needs.
const maxDepth = 24

// Element is an XML element. A nil one has no text, attributes or children.
type Element struct {
	Name     string
	Children []*Element

	attrs []xml.Attr
	text  []byte
}

// Parse returns the root element, and ignores whatever follows it. It refuses
// a document type declaration, and with it every entity but XML's own.
func Parse(data []byte, maxBytes int) (*Element, error) {
	if len(data) > maxBytes {
		return nil, fmt.Errorf("the XML is longer than %d bytes", maxBytes)
	}
	decoder := xml.NewDecoder(bytes.NewReader(toUTF8(data)))
	decoder.CharsetReader = func(_ string, decoded io.Reader) (io.Reader, error) { return decoded, nil }
	open := []*Element{{}} // the document, then each element not yet closed
	for {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return nil, errors.New("there is no XML element")
		} else if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok {
			// Its message quotes the sender's text, which is not for a log.
			return nil, fmt.Errorf("the XML is malformed on line %d", syntax.Line)
		} else if err != nil {
			return nil, errors.New("the XML declaration is not supported")
		}
		current := open[len(open)-1]
		switch t := token.(type) {
		case xml.Directive:
			return nil, errors.New("the XML has a document type declaration")
		case xml.CharData:
			current.text = append(current.text, t...)
		case xml.StartElement:
			if len(open) > maxDepth {
				return nil, fmt.Errorf("the XML is nested more than %d deep", maxDepth)
			}
			child := &Element{Name: t.Name.Local, attrs: t.Attr}
			current.Children, open = append(current.Children, child), append(open, child)
		case xml.EndElement:
			open = open[:len(open)-1]
			if len(open) == 1 {
				return current, nil
			}
		}
	}
}

func toUTF8(data []byte) []byte {
	declaration, _, _ := bytes.Cut(data, []byte("?>"))
	if !utf8.Valid(data) && bytes.Contains(bytes.ToUpper(declaration), []byte("ISO-8859-1")) {
		if text, err := charmap.ISO8859_1.NewDecoder().Bytes(data); err == nil {
			return text
		}
	}
	return textfile.Decode(data)
}

// Text returns the element's own text, without surrounding space.
func (e *Element) Text() string {
	if e == nil {
		return ""
	}
	return string(bytes.TrimSpace(e.text))
}

// Attr returns the value of an attribute, or "".
func (e *Element) Attr(name string) string {
	if e == nil {
		return ""
	}
	for _, a := range e.attrs {
		if a.Name.Local == name {
			return strings.TrimSpace(a.Value)
		}
	}
	return ""
}

// All returns the outermost descendants that have one of these names, in document order.
func (e *Element) All(names ...string) (found []*Element) {
	if e == nil {
		return nil
	}
	for _, child := range e.Children {
		if slices.Contains(names, child.Name) {
			found = append(found, child)
		} else {
			found = append(found, child.All(names...)...)
		}
	}
	return found
}

// First returns the first descendant that has one of these names, or nil.
func (e *Element) First(names ...string) *Element {
	if found := e.All(names...); len(found) > 0 {
		return found[0]
	}
	return nil
}
