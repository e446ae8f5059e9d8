package psap

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/base/inputfile"
	"github.com/pcscf/pcscf/internal/location/cellplan"
)

// propertyNames gives what each stands for, by its words run together. The further ones are NENA's.
var propertyNames = map[string]string{
	"psap": "psap", "serviceuri": "psap", "psapuri": "psap", "service": "service", "serviceurn": "service",
	"name": "name", "dsplayname": "name", "displayname": "name", "effective": "effective", "expire": "expire", "expires": "expire",
}

// propertyReader reads the properties of one file's features.
type propertyReader struct {
	file   *inputfile.File
	warned map[string]bool
}

func (r *propertyReader) warnOnce(about, label, text string) {
	if !r.warned[about] {
		r.warned[about] = true
		r.file.Warn("%s: %s", label, text)
	}
}

// property is one that has a value.
type property struct{ key, text string }

// isUsual is true of those that the first release reads. A feature that has a psap has always loaded, whatever its others hold.
func isUsual(key string) bool {
	return slices.Contains([]string{"psap", "service", "name"}, strings.ToLower(inputfile.Trim(key)))
}

// read returns an area without its geometry. Its origin names the feature.
func (r *propertyReader) read(index int, raw map[string]json.RawMessage) (a area, errs []error) {
	values, doubts := map[string]property{}, map[string]error{}
	fail := func(key string, err error) {
		if isUsual(key) {
			errs = append(errs, err)
		} else {
			doubts[key] = err
		}
	}
	keys := slices.Sorted(maps.Keys(raw))
	for _, key := range slices.Concat(slices.DeleteFunc(slices.Clone(keys), func(k string) bool { return !isUsual(k) }), slices.DeleteFunc(keys, isUsual)) {
		var text string
		name, isText := propertyNames[strings.Join(cellplan.Words(key), "")], json.Unmarshal(raw[key], &text) == nil
		text = inputfile.Trim(text)
		switch earlier := values[name]; {
		case isText && text == "":
		case name == "" || strings.HasPrefix(key, "#"):
			if cellplan.Doubtful(key, "psap", "service", "urn") {
				fail(key, fmt.Errorf("property %.40q is not understood, and may be meant to count; name it psap or service, or put # before its name", key))
			}
		case earlier.text == "" && isText:
			values[name] = property{key, text}
		case name == "name":
		case !isText:
			fail(key, fmt.Errorf("property %s: it must be a string", strings.ToLower(key)))
		case earlier.text != text:
			fail(key, fmt.Errorf("property %s: it is given twice", name))
		}
	}
	a.origin = fmt.Sprint("feature ", index+1)
	if name := values["name"].text; name != "" {
		a.origin += fmt.Sprintf(" %.40q", name)
	}
	check := func(name string, err error) {
		if p := values[name]; err != nil && len(errs)+len(doubts) < inputfile.MaxListed && (p.text != "" || len(errs) == 0) {
			fail(cmp.Or(p.key, name), fmt.Errorf("property %s %.60q: %w", name, p.text, err))
		}
	}
	var err error
	check("psap", a.psap.UnmarshalText([]byte(values["psap"].text)))
	a.service, err = parseService(values["service"].text)
	check("service", err)
	a.effective, err = parseMoment(values["effective"].text)
	check("effective", err)
	a.expires, err = parseMoment(values["expire"].text)
	check("expire", err)

	loadedBefore := isUsual(values["psap"].key)
	for _, key := range slices.Sorted(maps.Keys(doubts)) {
		if loadedBefore {
			r.warnOnce(key, a.origin, doubts[key].Error()+"; it is ignored")
		} else {
			errs = append(errs, doubts[key])
		}
	}
	if key := values["service"].key; loadedBefore && a.service != "" && a.service != "sos" && !isUsual(key) {
		r.warnOnce(key, a.origin, fmt.Sprintf("property %.40q limits the area to %s, and the first release ignores it", key, a.service))
	}
	if !isKnown(a.service) {
		r.warnOnce(string(a.service), a.origin, fmt.Sprintf(unknownService, a.service))
	}
	if !a.inForce() {
		r.warnOnce("not in force", a.origin, "it has expired or is not effective yet, and takes no calls now")
	}
	return a, errs
}

// parseMoment takes a time without a zone for UTC. "" is the zero time.
func parseMoment(text string) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	for _, layout := range [...]string{time.RFC3339, "2006-01-02T15:04:05", time.DateTime, time.DateOnly, "2006-01-02 15:04:05-07"} {
		if t, err := time.Parse(layout, strings.ReplaceAll(text, "/", "-")); err == nil {
			return t, nil
		}
	}
	return time.Time{}, errors.New("write a time such as 2030-01-31T00:00:00Z")
}
