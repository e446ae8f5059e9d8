package store

import (
	"encoding/json"
	"fmt"
	"strconv"
)

const formatVersion = 1

// envelope is a record in Redis. Every release must read it.
type envelope[V any] struct {
	Version int   `json:"v"`
	Since   int64 `json:"since"`
	Expires int64 `json:"expires"`
	Floor   int64 `json:"floor"` // mostly absent; a release that does not know it ignores it
	Value   *V    `json:"value"` // absent once deleted
}

// AppendEnvelope appends a record as Redis holds it. The value comes last, where extendRule looks for it.
func AppendEnvelope(b []byte, stamp Stamp, value []byte) []byte {
	b = strconv.AppendInt(append(b, `{"v":`...), formatVersion, 10)
	b = strconv.AppendInt(append(b, `,"since":`...), stamp.Since, 10)
	b = strconv.AppendInt(append(b, `,"expires":`...), stamp.Expires, 10)
	if stamp.Floor != 0 {
		b = strconv.AppendInt(append(b, `,"floor":`...), stamp.Floor, 10)
	}
	if !stamp.Deleted {
		b = append(append(b, `,"value":`...), value...)
	}
	return append(b, '}')
}

func decode[V any](key string, data []byte) (entry[V], error) {
	var w envelope[V]
	err := json.Unmarshal(data, &w)
	if err != nil {
		return entry[V]{}, err
	}
	if w.Version != formatVersion {
		return entry[V]{}, fmt.Errorf("the record has format version %d", w.Version)
	}
	e := entry[V]{key: key, stamp: Stamp{Since: w.Since, Expires: w.Expires, Floor: w.Floor, Deleted: w.Value == nil}}
	if w.Value != nil {
		e.value = *w.Value
	}
	return e, nil
}
