package message

import (
	"bytes"
	"cmp"
	"io"
	"mime/multipart"
	"strings"
)

// Limits on a multipart body. Phones send two or three parts, on one level.
const (
	maxDepth = 3
	maxParts = 32
)

// Part is a whole body, or one part of a multipart body.
type Part struct {
	Type        string // in lower case and without parameters
	Disposition string // likewise; that of the enclosing part if it has none
	ID          string // the Content-ID, without angle brackets
	Body        []byte
}

// Parts yields the parts of the body that have content, in order, as far as
// they can be read. A body that is not multipart is one part, with only a type.
func (m *Message) Parts(yield func(Part) bool) {
	budget := maxParts
	walk(Part{Body: m.Body}, m.Get(ContentType), maxDepth, &budget, yield)
}

// walk reports whether yield wants more.
func walk(p Part, contentType string, depth int, budget *int, yield func(Part) bool) bool {
	if len(p.Body) == 0 {
		return true
	}
	var params Params
	if p.Type, params = cutKind(contentType); !strings.HasPrefix(p.Type, "multipart/") {
		return yield(p)
	}
	parts := multipart.NewReader(bytes.NewReader(p.Body), strings.Trim(params.Get("boundary"), `"`))
	for depth > 0 && *budget > 0 {
		raw, err := parts.NextRawPart()
		if err != nil {
			break
		}
		*budget--
		// A body that lacks its closing boundary still yields its last part.
		content, _ := io.ReadAll(raw)
		disposition, _ := cutKind(raw.Header.Get("Content-Disposition"))
		inner := Part{Disposition: cmp.Or(disposition, p.Disposition), ID: strings.Trim(raw.Header.Get("Content-ID"), "<> "), Body: content}
		if !walk(inner, raw.Header.Get("Content-Type"), depth-1, budget, yield) {
			return false
		}
	}
	return true
}

func cutKind(value string) (string, Params) {
	kind, params, _ := strings.Cut(value, ";")
	return strings.ToLower(trim(kind)), Params(params)
}
