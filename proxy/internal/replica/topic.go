package replica

import (
	"encoding/json"
	"strings"
)

// Outcome is how an Ask ended.
type Outcome uint8

const (
	// Taken comes with the answer of the first member that took the question.
	Taken Outcome = iota
	// Nobody means that every live member has declined, or that there is none.
	Nobody
	// Unknown means that a member may have taken it, or might have if asked.
	Unknown
)

func (o Outcome) String() string { return [...]string{"taken", "nobody", "unknown"}[o] }

// handler serves a topic's messages. reply is nil for a Tell.
type handler func(question string, reply func(verdict kind, answer string))

// Topic is one kind of message between members. Q and A must survive encoding/json.
// Tell and Ask never block, and a node's messages arrive in the order sent, over all its topics.
type Topic[Q, A any] struct {
	link *Link
	name string
}

// NewTopic registers a topic; until then this node declines its questions. serve runs on the
// link's goroutine, must not block, and calls reply exactly once, from any goroutine.
func NewTopic[Q, A any](l *Link, name string, serve func(q Q, reply func(answer A, taken bool))) *Topic[Q, A] {
	l.mu.Lock()
	defer l.unlock()
	if l.topics[name] != nil || strings.Contains(name, "\n") {
		panic("replica: the topic's name is taken or malformed: " + name)
	}
	l.topics[name] = func(question string, reply func(kind, string)) {
		var q Q
		err := json.Unmarshal([]byte(question), &q)
		if err == nil {
			serve(q, typedReply[A](reply))
		} else if reply != nil {
			reply(declined, "")
		}
	}
	return &Topic[Q, A]{link: l, name: name}
}

func typedReply[A any](reply func(kind, string)) func(A, bool) {
	return func(answer A, took bool) {
		switch {
		case reply == nil:
		case took:
			body, _ := json.Marshal(answer) // without one, the asker gets Unknown
			reply(taken, string(body))
		default:
			reply(declined, "")
		}
	}
}

// Tell sends q to every other member, at most once.
func (t *Topic[Q, A]) Tell(q Q) {
	if t.link.Alone() {
		return
	}
	body, err := json.Marshal(q)
	if err == nil {
		t.link.tell(t.name, string(body))
	}
}

// Ask sends q to every other member. then is called exactly once, on any goroutine
// and possibly before Ask returns, and must not block.
func (t *Topic[Q, A]) Ask(q Q, then func(A, Outcome)) {
	var none A
	outcome, foregone := t.link.foregone()
	if foregone {
		then(none, outcome)
		return
	}
	body, err := json.Marshal(q)
	if err != nil {
		then(none, Unknown)
		return
	}
	t.link.ask(t.name, string(body), func(text string, outcome Outcome) {
		if outcome != Taken {
			then(none, outcome)
			return
		}
		var answer A
		err := json.Unmarshal([]byte(text), &answer)
		if err != nil {
			then(none, Unknown)
			return
		}
		then(answer, Taken)
	})
}
