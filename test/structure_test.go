package test

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

const modulePrefix = "github.com/pcscf/pcscf/"

// proxyLayers orders the packages of proxy/internal, from the top.
var proxyLayers = []string{"sos", "home", "call", "locate", "edge", "record", "directory", "settings", "relay", "shard", "wire", "replica"}

// layersWithoutIMS move messages and state without knowing what IMS makes of them.
var layersWithoutIMS = []string{"relay", "shard", "replica"}

func TestStructure(t *testing.T) {
	tree := parseTree(t, os.DirFS(".."))
	if !strings.Contains(read(t, "../go.mod"), "module "+strings.TrimSuffix(modulePrefix, "/")+"\n") {
		t.Fatal("modulePrefix is not this module, so its imports would go unchecked")
	}
	for name, findings := range map[string][]string{
		"a side effect has a statement of its own": tree.effectsInHeaders(),
		"no struct embeds a struct of this module": tree.embeddedStructs(),
		"imports point one way":                    tree.wrongImports(),
	} {
		t.Run(name, func(t *testing.T) {
			for _, finding := range findings {
				t.Error(finding)
			}
		})
	}
}

func TestStructureChecksFlagBadSamples(t *testing.T) {
	effects, embeds, imports := (*sourceTree).effectsInHeaders, (*sourceTree).embeddedStructs, (*sourceTree).wrongImports
	body := func(statement string) string { return "func f() { " + statement + " }" }
	importOf := func(dir string) string { return `import "` + modulePrefix + dir + `"` }
	const library = "package lib; type Struct struct{}; type Interface interface{}; type Alias = Struct"

	for _, c := range []struct {
		check       func(*sourceTree) []string
		dir, source string
		want        int
	}{
		{effects, "a", body("if x = g(); x {}"), 1},
		{effects, "a", body("if x {} else if n += 2; n > 0 {}"), 1},
		{effects, "a", body("if n++; n > 0 {}"), 1},
		{effects, "a", body("if c <- 1; x {}"), 1},
		{effects, "a", body("if g(); x {}"), 1},
		{effects, "a", body("switch x = g(); x {}"), 1},
		{effects, "a", body("switch g(); x.(type) {}"), 1},
		{effects, "a", body("if err := g(); err != nil {}"), 0},
		{effects, "a", body("for n = 0; n < 2; n++ {}"), 0},

		{embeds, "a", "type A struct{}; type B struct{ A }", 1},
		{embeds, "a", "type A struct{}; var b struct{ *A }", 1},
		{embeds, "a", "type A[T any] struct{}; type B struct{ A[int] }", 1},
		{embeds, "a", "type A[K, V any] struct{}; type B struct{ *A[int, int] }", 1},
		{embeds, "a", body("type A struct{}; type B struct{ A }"), 1},
		{embeds, "a", importOf("library") + "; type B struct{ lib.Struct }", 1},
		{embeds, "a", importOf("library") + "; type A lib.Alias; type B struct{ A }", 1},
		{embeds, "a", `import l "` + modulePrefix + `library"; type B struct{ l.Struct }`, 1},
		{embeds, "a", importOf("library") + "; type B struct{ lib.Interface; s lib.Struct }", 0},
		{embeds, "a", `import "sync"; type Mutex struct{}; type B struct{ sync.Mutex }`, 0},

		{imports, "proxy/internal/call", importOf("proxy/internal/home"), 1},
		{imports, "proxy/internal/call", importOf("proxy"), 1},
		{imports, "proxy/internal/call", importOf("proxy/internal/wire"), 0},
		{imports, "proxy/internal/unlisted", importOf("proxy/internal/wire"), 1},
		{imports, "proxy/internal/call", importOf("proxy/internal/unlisted"), 1},
		{imports, "proxy/internal/relay", importOf("internal/ims/registry"), 1},
		{imports, "proxy/internal/relay", importOf("internal/ims/identity"), 0},
		{imports, "internal/base/store", importOf("internal/sip/message"), 1},
		{imports, "internal/base/store", importOf("internal/base/timer"), 0},
		{imports, "rx", importOf("internal/lab/pcrf"), 1},
		{imports, "cmd/pcscf", importOf("internal/lab/demo"), 0},
		{imports, "internal/ops/admin", importOf("proxy"), 1},
		{imports, "internal/lab/demo", importOf("proxy"), 0},
	} {
		tree := parseTree(t, fstest.MapFS{
			"library/library.go": {Data: []byte(library)},
			c.dir + "/sample.go": {Data: []byte("package sample; " + c.source)},
		})
		if got := c.check(tree); len(got) != c.want {
			t.Errorf("%s: %s: want %d findings, got %q", c.dir, c.source, c.want, got)
		}
	}
}

// sourceTree is the module's source without its tests, for every platform.
type sourceTree struct {
	positions    *token.FileSet
	files        []sourceFile
	packageNames map[string]string // by directory
}

type sourceFile struct {
	dir    string
	syntax *ast.File
}

func parseTree(t *testing.T, root fs.FS) *sourceTree {
	t.Helper()
	tree := &sourceTree{positions: token.NewFileSet(), packageNames: map[string]string{}}
	err := fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		if entry.IsDir() {
			if strings.HasPrefix(entry.Name(), ".") || entry.Name() == "testdata" || entry.Name() == "vendor" {
				return fs.SkipDir
			}
			return nil
		}
		if !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") {
			return nil
		}
		source, err := fs.ReadFile(root, name)
		if err != nil {
			return err
		}
		syntax, err := parser.ParseFile(tree.positions, name, source, parser.SkipObjectResolution)
		if err != nil {
			return err
		}
		tree.files = append(tree.files, sourceFile{path.Dir(name), syntax})
		tree.packageNames[path.Dir(name)] = syntax.Name.Name
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return tree
}

func (s *sourceTree) finding(at ast.Node, text string) string {
	return fmt.Sprintf("%s: %s", s.positions.Position(at.Pos()), text)
}

func (s *sourceTree) effectsInHeaders() (findings []string) {
	for _, file := range s.files {
		for node := range ast.Preorder(file.syntax) {
			var init ast.Stmt
			switch node := node.(type) {
			case *ast.IfStmt:
				init = node.Init
			case *ast.SwitchStmt:
				init = node.Init
			case *ast.TypeSwitchStmt:
				init = node.Init
			}
			if init != nil && !isDeclaration(init) {
				findings = append(findings, s.finding(init, "move the side effect out of the header"))
			}
		}
	}
	return findings
}

func isDeclaration(statement ast.Stmt) bool {
	assignment, ok := statement.(*ast.AssignStmt)
	return ok && assignment.Tok == token.DEFINE
}

type typeName struct{ dir, name string }

func (s *sourceTree) embeddedStructs() (findings []string) {
	structs := s.structTypes()
	for _, file := range s.files {
		for node := range ast.Preorder(file.syntax) {
			outer, ok := node.(*ast.StructType)
			if !ok {
				continue
			}
			for _, field := range outer.Fields.List {
				if inner := s.resolve(file, field.Type); len(field.Names) == 0 && structs[inner] {
					findings = append(findings, s.finding(field, "give the embedded "+inner.name+" a field name"))
				}
			}
		}
	}
	return findings
}

// structTypes includes the types that are declared in terms of a struct, such as aliases.
func (s *sourceTree) structTypes() map[typeName]bool {
	derived := map[typeName][]typeName{}
	var pending []typeName
	for _, file := range s.files {
		for node := range ast.Preorder(file.syntax) {
			spec, ok := node.(*ast.TypeSpec)
			if !ok {
				continue
			}
			name := typeName{file.dir, spec.Name.Name}
			if _, ok := spec.Type.(*ast.StructType); ok {
				pending = append(pending, name)
				continue
			}
			base := s.resolve(file, spec.Type)
			derived[base] = append(derived[base], name)
		}
	}
	structs := map[typeName]bool{}
	for len(pending) > 0 {
		name := pending[0]
		pending = pending[1:]
		if !structs[name] {
			structs[name] = true
			pending = append(pending, derived[name]...)
		}
	}
	return structs
}

// resolve returns the zero name for a type literal and for a type of another module.
func (s *sourceTree) resolve(file sourceFile, expr ast.Expr) typeName {
	switch expr := expr.(type) {
	case *ast.Ident:
		return typeName{file.dir, expr.Name}
	case *ast.StarExpr:
		return s.resolve(file, expr.X)
	case *ast.IndexExpr:
		return s.resolve(file, expr.X)
	case *ast.IndexListExpr:
		return s.resolve(file, expr.X)
	case *ast.SelectorExpr:
		for _, spec := range file.syntax.Imports {
			dir, ours := importedDir(spec)
			qualifier := s.packageNames[dir]
			if spec.Name != nil {
				qualifier = spec.Name.Name
			}
			if ours && qualifier == expr.X.(*ast.Ident).Name {
				return typeName{dir, expr.Sel.Name}
			}
		}
	}
	return typeName{}
}

func importedDir(spec *ast.ImportSpec) (dir string, ours bool) {
	return strings.CutPrefix(strings.Trim(spec.Path.Value, "\"`"), modulePrefix)
}

func (s *sourceTree) wrongImports() (findings []string) {
	for _, file := range s.files {
		for _, spec := range file.syntax.Imports {
			dir, ours := importedDir(spec)
			if !ours {
				continue
			}
			if reason := importObjection(file.dir, dir); reason != "" {
				findings = append(findings, s.finding(spec, "imports "+dir+": "+reason))
			}
		}
	}
	return findings
}

// importObjection says why one directory may not import another, or nothing if it may.
func importObjection(from, to string) string {
	switch {
	case underDir(from, "internal/base") && !underDir(to, "internal/base"):
		return "internal/base imports no other wing"
	case underDir(to, "internal/lab") && !underDir(from, "cmd", "test", "internal/lab"):
		return "no product package imports internal/lab"
	case underDir(to, "proxy") && underDir(from, "internal") && !underDir(from, "internal/lab"):
		return "in internal, only internal/lab imports proxy"
	case underDir(from, "proxy/internal"):
		return layerObjection(from, to)
	}
	return ""
}

func layerObjection(from, to string) string {
	own := layerOf(from)
	switch {
	case own < 0:
		return from + " has no place in proxyLayers"
	case underDir(to, "proxy") && layerOf(to) < own:
		return proxyLayers[own] + " imports only what follows it in proxyLayers"
	case slices.Contains(layersWithoutIMS, proxyLayers[own]) && underDir(to, "internal/ims") && to != "internal/ims/identity":
		return proxyLayers[own] + " imports nothing of internal/ims except identity"
	}
	return ""
}

// layerOf returns the place of dir in proxyLayers, or -1.
func layerOf(dir string) int {
	return slices.IndexFunc(proxyLayers, func(layer string) bool { return underDir(dir, "proxy/internal/"+layer) })
}

func underDir(dir string, roots ...string) bool {
	return slices.ContainsFunc(roots, func(root string) bool { return dir == root || strings.HasPrefix(dir, root+"/") })
}
