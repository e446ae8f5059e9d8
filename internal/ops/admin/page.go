package admin

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"strings"
)

var (
	//go:embed page/page.html
	pageHTML string
	//go:embed page/page.css
	pageCSS string
	//go:embed page/page.js
	pageJS string
)

// page holds no data. Without the token it comes with a 401, and asks for that, since a browser's address bar cannot send one.
func (node Node) page(w http.ResponseWriter, r *http.Request) {
	status, cause := node.admits(r)
	if status == http.StatusForbidden {
		http.Error(w, cause, status)
		return
	}
	hash := func(text string) string {
		sum := sha256.Sum256([]byte(text))
		return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
	}
	h := w.Header()
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("Content-Security-Policy", fmt.Sprintf("default-src 'none'; script-src %s; style-src %s; connect-src 'self'; img-src blob: data:; "+
		"base-uri 'none'; form-action 'none'; frame-ancestors 'none'", hash(pageJS), hash(pageCSS)))
	h.Set("Referrer-Policy", "no-referrer")
	if status == http.StatusUnauthorized {
		h.Set("WWW-Authenticate", "Bearer")
	}
	w.WriteHeader(status)
	_, _ = io.WriteString(w, strings.NewReplacer("/*CSS*/", pageCSS, "/*JS*/", pageJS).Replace(pageHTML))
}
