package message

import (
	"bytes"
	"cmp"
	"io"
	"mime/multipart"
	"net/textproto"
	"slices"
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

// RemoveParts takes the parts of a type out of the body. If there is none, the body stays as it came.
func (m *Message) RemoveParts(kind string) {
	all := slices.Collect(m.Parts)
	kept := slices.DeleteFunc(slices.Clone(all), func(p Part) bool { return p.Type == kind })
	switch {
	case len(kept) == len(all):
	case len(kept) == 0:
		m.SetBody("", nil)
		m.Remove(ContentType)
	case len(kept) == 1 && kept[0].Type == "application/sdp":
		m.SetBody(kept[0].Type, kept[0].Body)
	default:
		var body bytes.Buffer // which does not fail
		w := multipart.NewWriter(&body)
		for _, p := range kept {
			header := textproto.MIMEHeader{"Content-Type": {cmp.Or(p.Type, "text/plain")}}
			if p.ID != "" {
				header["Content-ID"] = []string{"<" + p.ID + ">"}
			}
			if p.Disposition != "" {
				header["Content-Disposition"] = []string{p.Disposition}
			}
			part, _ := w.CreatePart(header)
			_, _ = part.Write(p.Body)
		}
		_ = w.Close()
		m.SetBody("multipart/mixed;boundary="+w.Boundary(), body.Bytes())
	}
}

// walk reports whether yield wants more.
func walk(p Part, contentType string, depth int, budget *int, yield func(Part) bool) bool {
	if len(p.Body) == 0 {
		return true
	}
	var params Params
	p.Type, params = cutKind(contentType)
	if !strings.HasPrefix(p.Type, "multipart/") {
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
