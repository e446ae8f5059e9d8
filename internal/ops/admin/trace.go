package admin

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/ops/trace"
)

// LongestTrace bounds one.
const LongestTrace = 30 * time.Minute

// trace writes a line of JSON for each message, as it passes.
func (node Node) trace(w http.ResponseWriter, r *http.Request) {
	who := callrecord.ParseWho(r.FormValue("caller"))
	duration, err := time.ParseDuration(cmp.Or(r.FormValue("for"), "1m"))
	if err != nil || duration <= 0 || duration > LongestTrace || len(who.Needle()) < 3 {
		http.Error(w, fmt.Sprint("give a caller, and a duration of at most ", LongestTrace), http.StatusBadRequest)
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), duration)
	defer cancel()
	watch, err := node.Tracer.Watch(who.Address(), who.IsNamedIn)
	if err != nil {
		http.Error(w, err.Error(), http.StatusTooManyRequests)
		return
	}
	defer watch.Close()
	node.Log.Info("a trace has begun", "for", duration.String(), "by", r.RemoteAddr)
	w.Header().Set("Content-Type", "application/x-ndjson")
	control, out := http.NewResponseController(w), json.NewEncoder(w)
	// A recorder in a test has no deadlines.
	_ = control.SetReadDeadline(time.Time{})
	_ = control.SetWriteDeadline(time.Now().Add(duration + 5*time.Second))
	_ = control.Flush()
	watch.Follow(ctx, func(m trace.Message) bool { return out.Encode(m) == nil && control.Flush() == nil })
}
