package call

import (
	"slices"
	"sync"

	"github.com/pcscf/pcscf/internal/ims/identity"
)

// sourceCalls keeps one phone from filling the node with calls that it never ends.
type sourceCalls struct {
	mu      sync.Mutex
	byPhone map[callSource][]*Call // oldest first
}

// callSource keeps a phone's emergency calls apart, so that no ordinary call can push one out.
type callSource struct {
	phone  identity.Phone
	urgent bool
}

// add returns the call that must give up its state for c, or nil. That one is still routed.
func (sc *sourceCalls) add(c *Call, limit int) (oldest *Call) {
	phone := callSource{c.phone(), c.urgent}
	sc.mu.Lock()
	defer sc.mu.Unlock()
	if sc.byPhone == nil {
		sc.byPhone = map[callSource][]*Call{}
	}
	calls := append(slices.Clip(sc.byPhone[phone]), c)
	if len(calls) > limit {
		oldest, calls = calls[0], calls[1:]
	}
	sc.byPhone[phone] = calls
	return oldest
}

func (sc *sourceCalls) remove(c *Call) {
	phone := callSource{c.phone(), c.urgent}
	sc.mu.Lock()
	defer sc.mu.Unlock()
	sc.byPhone[phone] = slices.DeleteFunc(sc.byPhone[phone], func(o *Call) bool { return o == c })
	if len(sc.byPhone[phone]) == 0 {
		delete(sc.byPhone, phone)
	}
}
