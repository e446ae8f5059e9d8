package yamlfile

import (
	"encoding"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/agext/levenshtein"
	"go.yaml.in/yaml/v3"
)

func isNull(node *yaml.Node) bool { return node.Kind == yaml.ScalarNode && node.Tag == "!!null" }

func isScalar(t reflect.Type) bool {
	kind := t.Kind()
	return reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]()) ||
		kind != reflect.Struct && kind != reflect.Slice && kind != reflect.Map
}

func join(parent, key string) string { return strings.TrimPrefix(parent+"."+key, ".") }

// decode fills v. Its type decides how a node is read, never YAML's guess, so 000 keeps its zeros.
func (f *File) decode(node *yaml.Node, v reflect.Value, key string) {
	if node.Kind == yaml.AliasNode {
		node = node.Alias
	}
	f.places[key] = place{node.Line, f.origin}
	switch {
	case node.Kind == yaml.ScalarNode && (node.Style&yaml.TaggedStyle != 0 && !strings.HasPrefix(node.Tag, "!!") || node.Anchor != "" && node.Value == ""):
		f.reportAt(node, key, "YAML gives a leading ! or & a meaning of its own; put the value in quotes")
	case v.Kind() == reflect.Map && isNull(node): // its entries are commented out
	case isScalar(v.Type()):
		if !isNull(node) {
			f.decodeScalar(node, v, key)
		}
	case v.Kind() == reflect.Slice:
		f.decodeList(node, v, key)
	case strings.Contains(node.Value, "\u00a0"):
		f.reportAt(node, key, noBreakSpace)
	case node.Kind != yaml.MappingNode && !isNull(node):
		f.reportAt(node, key, "write it as {KEY: VALUE, KEY: VALUE}, or one pair to a line, with a space after each colon")
	case v.Kind() == reflect.Map:
		f.decodeMap(node, v, key)
	default:
		f.decodeStruct(node, v, key)
	}
}

func (f *File) decodeStruct(node *yaml.Node, v reflect.Value, parent string) {
	keys, seen := keysOf(v.Type()), map[string]int{}
	for i := 0; i+1 < len(node.Content); i += 2 {
		name, value := node.Content[i], node.Content[i+1]
		key, field := join(parent, name.Value), slices.Index(keys, name.Value)
		section, rest, dotted := strings.Cut(name.Value, ".")
		switch {
		case strings.Contains(name.Value, "\u00a0"):
			f.reportAt(name, "", noBreakSpace)
		case field < 0 && dotted && slices.Contains(keys, section) && !strings.Contains(rest, ":"):
			f.reportAt(name, key, "write a section and its key apart, as %s: {%s: VALUE}", section, rest)
		case field < 0 && strings.Contains(name.Value, ":"): // what follows may be a secret
			f.reportAt(name, join(parent, name.Value[:strings.IndexByte(name.Value, ':')]), "put a space after the colon")
		case field < 0:
			f.reportAt(name, key, "unknown key; %s", suggest(name.Value, v.Type()))
		case seen[key] != 0:
			f.reportAt(name, key, "already given on line %d; keep one", seen[key])
		default:
			seen[key], f.optional[key] = name.Line, true
			f.decode(value, v.Field(field), key)
			f.places[key] = place{name.Line, f.origin}
		}
	}
}

// keysOf lists the keys of a struct. Fields without one must come last.
func keysOf(t reflect.Type) (keys []string) {
	for field := range t.Fields() {
		if key := field.Tag.Get("yaml"); key != "" {
			keys = append(keys, key)
		}
	}
	return keys
}

func suggest(unknown string, t reflect.Type) string {
	keys := keysOf(t)
	for i, key := range keys {
		if inner := t.Field(i).Type; inner.Kind() == reflect.Struct && !isScalar(inner) && slices.Contains(keysOf(inner), unknown) {
			return "indent it under its section, such as " + key
		}
	}
	distance := func(key string) int { return levenshtein.Distance(strings.ToLower(unknown), key, nil) }
	nearest := slices.MinFunc(keys, func(a, b string) int { return distance(a) - distance(b) })
	if distance(nearest) <= max(2, len(nearest)/3) {
		return "did you mean " + nearest + "?"
	}
	return "the keys here are " + strings.Join(keys, ", ")
}

func (f *File) decodeMap(node *yaml.Node, v reflect.Value, parent string) {
	v.Set(reflect.MakeMap(v.Type()))
	for i := 0; i+1 < len(node.Content); i += 2 {
		name, value := node.Content[i], node.Content[i+1]
		key := join(parent, name.Value)
		k, element := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
		switch {
		case !f.decodeScalar(name, k, key):
		case v.MapIndex(k).IsValid():
			f.reportAt(name, key, "given twice; keep one")
		case isNull(value):
			f.reportAt(name, key, "has no value; write KEY: VALUE, with a space after the colon")
		default:
			f.decode(value, element, key)
			v.SetMapIndex(k, element)
		}
	}
}

// decodeList also takes one value, or several between commas, for a list.
func (f *File) decodeList(node *yaml.Node, v reflect.Value, parent string) {
	items := node.Content
	switch {
	case node.Kind == yaml.MappingNode:
		items = []*yaml.Node{node}
	case node.Kind == yaml.ScalarNode && !isNull(node):
		for text := range strings.SplitSeq(node.Value, ",") {
			if strings.TrimSpace(text) != "" {
				items = append(items, &yaml.Node{Kind: yaml.ScalarNode, Value: text, Line: node.Line})
			}
		}
	}
	v.Set(reflect.MakeSlice(v.Type(), len(items), len(items)))
	for i, item := range items {
		if strings.EqualFold(item.Value, "null") { // the name of a cipher
			item.Tag = "!!str"
		}
		if key := fmt.Sprintf("%s[%d]", parent, i); isNull(item) {
			f.reportAt(item, key, "empty entry; fill it in or remove it")
		} else {
			f.decode(item, v.Index(i), key)
		}
	}
}

func (f *File) decodeScalar(node *yaml.Node, v reflect.Value, key string) bool {
	switch text := strings.TrimSpace(node.Value); {
	case node.Kind != yaml.ScalarNode:
		f.reportAt(node, key, "give one value here; put it in quotes if it has brackets or a colon")
	case strings.ContainsRune(text, utf8.RuneError):
		f.reportAt(node, key, "the value is not UTF-8; save the file as UTF-8")
	case strings.HasPrefix(text, "“") || strings.HasPrefix(text, "‘"):
		f.reportAt(node, key, `the value is in curly quotes; use straight ones (")`)
	default:
		if err := setScalar(v, text, f.optional[key]); err != nil {
			f.reportAt(node, key, "%q is not valid; %v", text, err)
			return false
		}
		return true
	}
	return false
}

func setScalar(v reflect.Value, text string, optional bool) error {
	switch target := v.Addr().Interface().(type) {
	case encoding.TextUnmarshaler:
		if text == "" && v.IsZero() && optional { // as if the key were absent
			return nil
		}
		return target.UnmarshalText([]byte(text))
	case *time.Duration:
		d, err := time.ParseDuration(strings.ToLower(strings.ReplaceAll(text, " ", "")))
		if err != nil || d < 0 {
			return errors.New("write a duration with its unit, such as 500ms, 30s, 30m or 2h")
		}
		*target = d
	case *bool:
		switch strings.ToLower(text) {
		case "true", "yes", "on", "1":
			*target = true
		case "false", "no", "off", "0":
			*target = false
		default:
			return errors.New("write true or false")
		}
	case *int:
		n, err := strconv.ParseUint(strings.ReplaceAll(text, "_", ""), 10, 31)
		if err != nil {
			return errors.New("write a whole number, without separators")
		}
		*target = int(n)
	default:
		v.SetString(text)
	}
	return nil
}
