package callrecord

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
)

// Caller is someone whose attempts failed, and who has not got through since.
type Caller struct {
	// Latest is the last attempt, with any identity that only an earlier one has.
	Latest Record `json:"latest"`
	// Attempts are the ids of those that failed, the oldest first.
	Attempts []string  `json:"attempts"`
	First    time.Time `json:"first"`
	// Callbacks are those that were tried since. None was answered.
	Callbacks []Callback `json:"callbacks,omitempty"`
	Reach     string     `json:"reach"`

	hasCalled bool // one of the Attempts is no MESSAGE
}

// IsTest reports whether it is a test call.
func (r *Record) IsTest() bool { return strings.HasPrefix(r.Service, "test.") }

// Verified reports whether the network, and not only the phone, has given a fact.
func (f Fact) Verified() bool { return f.Value != "" && f.Source != "phone" }

// names returns what ties a record to its caller's others. A claim counts only with its address, so that no phone can take another off the list.
func (r *Record) names() (names []string) {
	switch {
	case r.Path != "core" && !r.isAbridged():
	case r.Callback == "" || strings.Contains(strings.ToLower(r.Callback), "anonymous"):
		return nil
	default: // a core may assert one identity for all whom it does not know
		return []string{"core " + r.Callback + " " + r.IMEI.Value}
	}
	for kind, f := range map[string]Fact{"imsi ": r.IMSI, "nai ": r.NAI, "imei ": r.IMEI} {
		if f.Verified() {
			names = append(names, kind+f.Value)
		}
	}
	if r.MSISDN.Verified() && names == nil { // several devices may share a number
		names = append(names, "number "+r.MSISDN.Value)
	}
	if r.IMEI.Value != "" && r.Address.IsValid() {
		names = append(names, "device "+r.IMEI.Value+" "+identity.PhoneAt(r.Address.Addr()).String())
	}
	if r.Callback != "" && r.MSISDN.Value == "" {
		names = append(names, "identity "+r.Callback)
	}
	slices.Sort(names)
	return names
}

// Unserved returns the callers of a listing who still need help, the longest waiting first. The listing must have the answered attempts and the callbacks too.
func (l Listing) Unserved(now time.Time) []Caller {
	var all []*Caller
	byName := map[string]*Caller{}
	for _, r := range l.Calls {
		if r.IsTest() || r.Outcome == "" {
			continue
		}
		names := r.names()
		c := callerOf(&r, names, byName)
		if c == nil && !r.Failed() {
			continue
		} else if c == nil {
			c = new(Caller)
			all = append(all, c)
		}
		c.add(r)
		for _, name := range names {
			byName[name] = c
		}
	}
	unserved := []Caller{}
	for _, c := range all {
		c.Callbacks = l.CallbacksFor(&c.Latest)
		reached := slices.ContainsFunc(c.Callbacks, func(b Callback) bool { return b.Outcome == string(Answered) && b.Method == "INVITE" })
		if len(c.Attempts) > 0 && !reached {
			c.Reach = c.Latest.Reach(now)
			unserved = append(unserved, *c)
		}
	}
	slices.SortStableFunc(unserved, func(a, b Caller) int { return a.First.Compare(b.First) })
	return unserved
}

// HasAbridged reports whether some answered attempts take nobody off the list of Unserved, because too little is known of them.
func (l Listing) HasAbridged() bool {
	return slices.ContainsFunc(l.Calls, func(r Record) bool { return r.isAbridged() && r.Outcome == Answered })
}

func callerOf(r *Record, names []string, byName map[string]*Caller) *Caller {
	differ := func(a, b Fact) bool { return a.Verified() && b.Verified() && a.Value != b.Value }
	for _, name := range names {
		if c := byName[name]; c != nil && !differ(c.Latest.IMSI, r.IMSI) && !differ(c.Latest.MSISDN, r.MSISDN) {
			return c
		}
	}
	return nil
}

func (c *Caller) add(r Record) {
	if !r.Failed() && (r.Method == "INVITE" || r.Method == "MESSAGE" && !c.hasCalled) { // a text that got through is no call
		c.Attempts, c.hasCalled = nil, false
	}
	if !r.Failed() {
		return
	}
	c.hasCalled = c.hasCalled || r.Method != "MESSAGE"
	if c.Attempts == nil {
		c.First = r.Started
	}
	was := &c.Latest
	for _, pair := range [...][2]*Fact{{&r.IMSI, &was.IMSI}, {&r.NAI, &was.NAI}, {&r.IMEI, &was.IMEI}, {&r.MSISDN, &was.MSISDN}} {
		if !pair[0].Verified() && pair[1].Verified() {
			*pair[0] = *pair[1]
		}
	}
	if r.Callback == "" {
		r.Callback, r.CallbackUntil = was.Callback, was.CallbackUntil
	}
	r.ClaimedIMSI, r.Cell, r.Position = cmp.Or(r.ClaimedIMSI, was.ClaimedIMSI), cmp.Or(r.Cell, was.Cell), cmp.Or(r.Position, was.Position)
	c.Latest, c.Attempts = r, append(c.Attempts, r.ID)
}

// Reach says how to call an attempt's caller.
func (r *Record) Reach(now time.Time) string {
	switch {
	case r.MSISDN.Verified():
		return identity.MSISDN(r.MSISDN.Value).URI()
	case r.Callback == "":
		return "no number is known"
	case !strings.HasPrefix(r.Callback, "sip:sos"):
		return r.Callback
	case r.Event != End && r.Outcome != Unknown:
		return r.Callback + " (during the call)"
	case r.CallbackUntil.IsZero():
		return r.Callback + " (may have expired)"
	case r.CallbackUntil.Before(now):
		return r.Callback + " (expired)"
	}
	return r.Callback + " (until " + TimeText(r.CallbackUntil) + ")"
}
