// Package media follows the SDP offers and answers of a dialog, and turns each
// agreement into the media components of Rx. It only reads: bodies are
// forwarded as they came, and one that cannot be read costs the bearer alone.
package media

import (
	"bytes"
	"io"
	"mime"
	"mime/multipart"
	"strings"

	"github.com/pcscf/pcscf/internal/message"
)

// Limits on a multipart body. Phones send two or three parts, on one level.
const (
	maxDepth = 3
	maxParts = 32
)

// SDP returns the session description in a message, or nil.
func SDP(m *message.Message) []byte {
	if len(m.Body) == 0 {
		return nil
	}
	budget := maxParts
	return findSDP(m.Get(message.ContentType), m.Body, maxDepth, &budget)
}

func findSDP(contentType string, body []byte, depth int, budget *int) []byte {
	kind, params, _ := strings.Cut(contentType, ";")
	kind = strings.ToLower(strings.TrimSpace(kind))
	if kind == "application/sdp" {
		return body
	}
	if !strings.HasPrefix(kind, "multipart/") || depth == 0 {
		return nil
	}
	parts := multipart.NewReader(bytes.NewReader(body), strings.Trim(message.Params(params).Get("boundary"), `"`))
	for ; *budget > 0; *budget-- {
		part, err := parts.NextRawPart()
		if err != nil {
			break
		}
		// A body that lacks its closing boundary still yields its last part.
		content, _ := io.ReadAll(part)
		if disposition, _, _ := mime.ParseMediaType(part.Header.Get("Content-Disposition")); disposition == "early-session" {
			continue // RFC 3959: no part of the dialog's own offer and answer
		}
		if sdp := findSDP(part.Header.Get("Content-Type"), content, depth-1, budget); len(sdp) > 0 {
			return sdp
		}
	}
	return nil
}
