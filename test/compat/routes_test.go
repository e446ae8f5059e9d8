//go:build peers

package compat

import (
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

func TestAdminRoutesAreKept(t *testing.T) {
	t.Parallel()
	var routes []string
	for _, release := range releases {
		routes = append(routes, routesIn(t, release.Source)...)
	}
	slices.Sort(routes)
	routes = slices.Compact(routes)
	list := func(t *testing.T, r rig.Release) []string { return answers(t, startNode(t, r), routes) }
	wantKept(t, list, "GET /readyz gives 200 text/plain", "GET /v1/status gives 200 application/json", "GET /v1/mappings/{identity} gives 400 text/plain")
}

var (
	routePattern = regexp.MustCompile(`"([A-Z]+ /[^" ]*)"`)
	wildcard     = regexp.MustCompile(`\{.*?\}`)
)

// routesIn finds the patterns in a release's admin package, wherever that lies. A binary does not list them.
func routesIn(t *testing.T, source string) (routes []string) {
	t.Helper()
	tree := os.DirFS(source)
	err := fs.WalkDir(tree, ".", func(name string, _ fs.DirEntry, err error) error {
		if path.Base(path.Dir(name)) == "admin" && path.Ext(name) == ".go" && !strings.HasSuffix(name, "_test.go") {
			for _, match := range routePattern.FindAllStringSubmatch(string(must(fs.ReadFile(tree, name))), -1) {
				routes = append(routes, match[1])
			}
		}
		return err
	})
	check(t, err)
	return routes
}

// answers lists what a node gives on those of the routes that it has.
func answers(t *testing.T, admin string, routes []string) (all []string) {
	t.Helper()
	client := &http.Client{Timeout: rig.Patience}
	for _, route := range routes {
		method, pattern, _ := strings.Cut(route, " ")
		// A malformed value gets 400, where an unknown one would get the 404 of a lost route. A profile takes 30 s unless told.
		url := admin + wildcard.ReplaceAllString(pattern, "malformed") + "?seconds=1"
		res, err := client.Do(must(http.NewRequest(method, url, nil)))
		check(t, err)
		check(t, res.Body.Close())
		if res.StatusCode != http.StatusNotFound && res.StatusCode != http.StatusMethodNotAllowed {
			mediaType, _, _ := strings.Cut(res.Header.Get("Content-Type"), ";")
			all = append(all, fmt.Sprintf("%s gives %d %s", route, res.StatusCode, mediaType))
		}
	}
	return all
}
