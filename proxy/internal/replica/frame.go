package replica

import (
	"strconv"
	"strings"
)

const frameVersion = "1"

type kind string

const (
	hello    kind = "hello"    // the first heartbeat of a subscription; ref as in beat
	beat     kind = "beat"     // ref is when it was sent, on the sender's own clock
	greeting kind = "greeting" // to the sender of a hello
	probe    kind = "probe"    // to one member, only to have its receivers counted
	goodbye  kind = "goodbye"
	telling  kind = "tell"
	asking   kind = "ask"      // ref numbers it
	taken    kind = "taken"    // to the asker, with its ref
	declined kind = "declined" // likewise
)

// frame is a message: "VERSION KIND FROM SEQUENCE REF TOPIC", a line feed, and JSON or nothing.
// A node gets its own messages back, and can tell so without decoding JSON.
type frame struct {
	kind     kind
	from     ID
	sequence uint64 // rises with each message of a sender
	ref      uint64
	topic    string
	body     string
}

func (f frame) String() string {
	return frameVersion + " " + string(f.kind) + " " + string(f.from) + " " + strconv.FormatUint(f.sequence, 10) + " " +
		strconv.FormatUint(f.ref, 10) + " " + f.topic + "\n" + f.body
}

func parseFrame(text string) (frame, bool) {
	header, body, whole := strings.Cut(text, "\n")
	var fields [5]string
	for i := range fields {
		fields[i], header, _ = strings.Cut(header, " ")
	}
	sequence, errSequence := strconv.ParseUint(fields[3], 10, 64)
	ref, errRef := strconv.ParseUint(fields[4], 10, 64)
	if !whole || fields[0] != frameVersion || len(fields[2]) != idLength || errSequence != nil || errRef != nil {
		return frame{}, false
	}
	switch k := kind(fields[1]); k {
	case hello, beat, greeting, probe, goodbye, telling, asking, taken, declined:
		return frame{kind: k, from: ID(fields[2]), sequence: sequence, ref: ref, topic: header, body: body}, true
	}
	return frame{}, false
}
