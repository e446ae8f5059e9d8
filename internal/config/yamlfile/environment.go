package yamlfile

import (
	"reflect"
	"strings"

	"go.yaml.in/yaml/v3"
)

// Override sets keys from variables named PREFIX_SECTION_KEY. A list or a map
// is written as in YAML; a list may also be values between commas. It returns
// the variables that have the prefix and name no key.
func Override[T any](f *File, target *T, prefix string, environ []string) (unknown []string) {
	fields := map[string]leaf{}
	for _, l := range leaves(reflect.ValueOf(target).Elem(), "") {
		fields[prefix+"_"+strings.ToUpper(strings.ReplaceAll(l.key, ".", "_"))] = l
	}
	for _, assignment := range environ {
		name, text, _ := strings.Cut(assignment, "=")
		l, known := fields[name]
		if !known {
			if strings.HasPrefix(name, prefix+"_") {
				unknown = append(unknown, name)
			}
			continue
		}
		node := &yaml.Node{Kind: yaml.ScalarNode, Value: text}
		if flow := strings.HasPrefix(text, "[") || l.value.Kind() == reflect.Map; flow && !isScalar(l.value.Type()) {
			if parsed, err := parse([]byte(text)); err == nil && parsed != nil {
				node = parsed
			}
		}
		f.origin, f.optional[l.key] = name, true
		f.decode(node, l.value, l.key)
		f.origin = ""
	}
	return unknown
}

// Keys lists every key of T, as section.key.
func Keys[T any]() (keys []string) {
	for _, l := range leaves(reflect.ValueOf(new(T)).Elem(), "") {
		keys = append(keys, l.key)
	}
	return keys
}

// Revert gives each key that fixed accepts the value that it has in old, and returns those that had another.
func Revert[T any](target, old *T, fixed func(key string) bool) (reverted []string) {
	before := leaves(reflect.ValueOf(old).Elem(), "")
	for i, l := range leaves(reflect.ValueOf(target).Elem(), "") {
		bothEmpty := l.value.Kind() == reflect.Slice && l.value.Len()+before[i].value.Len() == 0
		if fixed(l.key) && !bothEmpty && !reflect.DeepEqual(l.value.Interface(), before[i].value.Interface()) {
			l.value.Set(before[i].value)
			reverted = append(reverted, l.key)
		}
	}
	return reverted
}

type leaf struct {
	key   string
	value reflect.Value
}

func leaves(v reflect.Value, key string) (all []leaf) {
	if v.Kind() != reflect.Struct || isScalar(v.Type()) {
		return []leaf{{key, v}}
	}
	for i, name := range keysOf(v.Type()) {
		all = append(all, leaves(v.Field(i), join(key, name))...)
	}
	return all
}
