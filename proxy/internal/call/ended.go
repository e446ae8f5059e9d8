package call

import (
	"hash/maphash"

	"github.com/pcscf/pcscf/internal/ims/identity"
)

// endedCalls remembers the latest calls and answered dialogs that have ended, whose tokens anyone may
// still hold. A dialog ends for good. A call's Call-ID may come again, as when a phone retries after 422.
type endedCalls struct {
	seed          maphash.Seed
	current, last map[uint64]struct{}
}

func (e *endedCalls) add(callID string, phone identity.Phone) {
	e.addDialog(dialogID{callID: callID, phone: phone})
}

func (e *endedCalls) has(callID string, phone identity.Phone) bool {
	return e.hasDialog(dialogID{callID: callID, phone: phone})
}

func (e *endedCalls) addDialog(id dialogID) {
	const generation = 1 << 16
	if e.current == nil || len(e.current) >= generation {
		e.current, e.last = map[uint64]struct{}{}, e.current
	}
	e.current[e.key(id)] = struct{}{}
}

func (e *endedCalls) hasDialog(id dialogID) bool {
	key := e.key(id)
	_, current := e.current[key]
	_, last := e.last[key]
	return current || last
}

// key hashes field by field, which keeps the strings off the heap.
func (e *endedCalls) key(id dialogID) uint64 {
	key := maphash.Comparable(e.seed, id.phone)
	for _, text := range [...]string{id.callID, id.phoneTag, id.peerTag} {
		key = 31*key + maphash.String(e.seed, text)
	}
	return key
}
