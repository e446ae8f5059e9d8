package admin

import (
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/ops/callrecord"
)

// Pass lets its holder stand in for the PSAP of a test call.
type Pass struct {
	// Identity is the Request-URI of the callback.
	Identity string `json:"identity"`
}

// testCallback gives a Pass. No real caller can be rung by it, unless that caller has just placed a test call too.
func (node Node) testCallback(w http.ResponseWriter, r *http.Request) {
	callID := r.URL.Query().Get("call_id")
	listing, err := node.Calls(r.Context(), callrecord.Query{Since: time.Now().Add(-10 * time.Minute), Caller: callrecord.ParseWho(callID)}, true)
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	i := slices.IndexFunc(listing.Calls, func(c callrecord.Record) bool { return c.CallID == callID && c.IsTest() && c.Callback != "" })
	if i < 0 {
		http.Error(w, "neither this node nor a replica that it hears has had a test call with that Call-ID in the last 10 minutes", http.StatusNotFound)
		return
	}
	from, _ := netip.ParseAddrPort(r.RemoteAddr) // it is a socket's
	node.AllowCallback(listing.Calls[i].Callback, from.Addr().Unmap())
	node.Log.Info("a test call may be called back", "id", listing.Calls[i].ID, "by", r.RemoteAddr)
	reply(w, Pass{listing.Calls[i].Callback})
}
