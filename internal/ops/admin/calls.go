package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/ops/callrecord"
)

// ParseTime reads a duration before now, or a time.
func ParseTime(text string) (time.Time, error) {
	if days, err := strconv.ParseUint(strings.TrimSuffix(text, "d"), 10, 16); err == nil && strings.HasSuffix(text, "d") {
		return time.Now().AddDate(0, 0, -int(days)), nil
	}
	if d, err := time.ParseDuration(text); err == nil && d >= 0 {
		return time.Now().Add(-d), nil
	}
	t, err := time.Parse(time.RFC3339, text)
	if err != nil {
		return t, errors.New("write a duration such as 30m, 1h or 2d, or a time such as 2026-01-31T08:00:00Z")
	}
	return t, nil
}

// ParseQuery reads the parameters of /v1/calls, which are the flags of pcscf calls too. site asks for the other replicas' attempts.
func ParseQuery(values url.Values) (q callrecord.Query, site bool, err error) {
	q.Since, q.Caller = time.Now().Add(-time.Hour), callrecord.ParseWho(values.Get("caller"))
	for name, into := range map[string]*time.Time{"since": &q.Since, "until": &q.Until} {
		if text := values.Get(name); text != "" {
			*into, err = ParseTime(text)
		}
		if err != nil {
			return q, site, fmt.Errorf("%s: %w", name, err)
		}
	}
	for name, into := range map[string]*bool{"failed": &q.Failed, "live": &q.Live, "no-tests": &q.NoTests, "callbacks": &q.Callbacks, "unserved": &q.Unserved, "site": &site} {
		if text := values.Get(name); text != "" {
			*into, err = strconv.ParseBool(text)
		}
		if err != nil {
			return q, site, fmt.Errorf("%s: write true or false", name)
		}
	}
	if q.Unserved { // a later answer or callback takes a caller off the list
		q.Failed, q.NoTests, q.Callbacks = false, true, true
	}
	return q, site, nil
}

// Unserved is the welfare-check list.
type Unserved struct {
	Callers    []callrecord.Caller `json:"callers"`
	Incomplete []string            `json:"incomplete,omitempty"`
}

// list answers for itself if it fails.
func (node Node) list(w http.ResponseWriter, r *http.Request, values url.Values) (listing callrecord.Listing, ok bool) {
	q, site, err := ParseQuery(values)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return listing, false
	}
	listing, err = node.Calls(r.Context(), q, site)
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	}
	return listing, err == nil
}

func (node Node) calls(w http.ResponseWriter, r *http.Request) {
	if listing, ok := node.list(w, r, r.URL.Query()); ok {
		reply(w, listing)
	}
}

func (node Node) callers(w http.ResponseWriter, r *http.Request) {
	values := r.URL.Query()
	values.Set("unserved", "true")
	if listing, ok := node.list(w, r, values); ok {
		reply(w, Unserved{listing.Unserved(time.Now()), listing.Incomplete})
	}
}

// ErrNoAttempt is for an id that no record has.
var ErrNoAttempt = errors.New("no attempt has this id; take it from pcscf calls")

// Story is one attempt's, with how to reach its caller.
type Story struct {
	Attempt    callrecord.Record     `json:"attempt"`
	Callbacks  []callrecord.Callback `json:"callbacks"`
	Reach      string                `json:"reach"`
	Incomplete []string              `json:"incomplete,omitempty"`
}

// FindStory searches twice: for the attempt, and then for the callbacks to its caller.
func FindStory(id string, find func(url.Values) (callrecord.Listing, error)) (Story, error) {
	const always = "1970-01-01T00:00:00Z"
	found, err := find(url.Values{"caller": {id}, "since": {always}})
	i := slices.IndexFunc(found.Calls, func(r callrecord.Record) bool { return r.ID == id })
	if i < 0 {
		return Story{}, cmp.Or(err, ErrNoAttempt)
	}
	r := found.Calls[i]
	var later callrecord.Listing
	if r.Callback != "" && err == nil {
		later, err = find(url.Values{"caller": {r.Callback}, "since": {r.Started.Format(time.RFC3339)}, "callbacks": {"true"}})
	}
	return Story{r, later.CallbacksFor(&r), r.Reach(time.Now()), later.Incomplete}, err
}

func (node Node) finder(ctx context.Context) func(url.Values) (callrecord.Listing, error) {
	return func(values url.Values) (callrecord.Listing, error) {
		q, _, _ := ParseQuery(values) // they are FindStory's own
		return node.Calls(ctx, q, true)
	}
}

func (node Node) story(w http.ResponseWriter, r *http.Request) {
	switch story, err := FindStory(r.PathValue("id"), node.finder(r.Context())); {
	case errors.Is(err, ErrNoAttempt):
		http.Error(w, err.Error(), http.StatusNotFound)
	case err != nil:
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	default:
		reply(w, story)
	}
}

// picture is served so that no browser would run a script in it.
func (node Node) picture(w http.ResponseWriter, r *http.Request) {
	svg, err := node.Map(r.FormValue("cell"), r.FormValue("position"))
	if err != nil {
		http.Error(w, err.Error(), http.StatusNotFound)
		return
	}
	w.Header().Set("Content-Type", "image/svg+xml")
	w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; sandbox")
	_, _ = w.Write(svg) //nolint:gosec // its text is escaped, and comes from the operator's files
}
