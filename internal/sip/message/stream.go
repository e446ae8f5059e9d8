package message

import (
	"bytes"
	"errors"
)

// Results of Stream.Next other than a message.
var (
	ErrIncomplete = errors.New("more bytes are needed")
	ErrPing       = errors.New("keep-alive ping") // RFC 5626 4.4.1: answer with one CRLF
	ErrSkipped    = errors.New("the message was not admitted")
)

// Stream cuts a byte stream into messages (RFC 3261 18.3). Unlike sipgo's
// stream parser it survives a malformed message whose length is known.
type Stream struct {
	// Admit, if set, sees each head before it is parsed, and may have its message skipped.
	Admit func(head []byte) bool

	buf     []byte
	scanned int // bytes of buf known to hold no end of head
	blanks  int // line feeds seen since the last message or ping
	lost    bool

	// A parsed head that waits for its body.
	head    *Message
	headErr error
	length  int
}

// Write adds bytes from the connection.
func (s *Stream) Write(p []byte) { s.buf = append(s.buf, p...) }

// Partial reports whether a message has begun and not ended.
func (s *Stream) Partial() bool { return s.head != nil || len(s.buf) > 0 }

// Lost reports whether the start of the next message can no longer be found.
func (s *Stream) Lost() bool { return s.lost }

// Next returns the next message as Parse would, or one of the errors above.
func (s *Stream) Next() (*Message, error) {
	if s.head == nil {
		if m, err := s.nextHead(); s.head == nil {
			return m, err
		}
	}
	if len(s.buf) < s.length {
		return nil, ErrIncomplete
	}
	m := s.head
	m.Body, s.head = bytes.Clone(s.buf[:s.length]), nil
	s.consume(s.length)
	return m, s.headErr
}

// nextHead sets s.head, or returns why it cannot.
func (s *Stream) nextHead() (*Message, error) {
	for len(s.buf) > 0 && (s.buf[0] == '\r' || s.buf[0] == '\n') {
		if s.buf[0] == '\n' {
			s.blanks++
		}
		s.consume(1)
		if s.blanks == 2 {
			s.blanks = 0
			return nil, ErrPing
		}
	}
	tooLarge := &MalformedError{MessageTooLarge, "over 65535 bytes"}
	i := bytes.Index(s.buf[s.scanned:], endOfHead)
	if i < 0 {
		s.scanned = max(0, len(s.buf)-len(endOfHead))
		s.lost = len(s.buf) > MaxSize
		if s.lost {
			m, _ := Parse(s.buf[:MaxSize])
			return m, tooLarge
		}
		return nil, ErrIncomplete
	}
	size := s.scanned + i + len(endOfHead)
	head := s.buf[:size]
	admitted := s.Admit == nil || s.Admit(head)
	if !admitted {
		head = Essentials(head)
	}
	m, length, err := parseHead(head)
	if !admitted {
		err = ErrSkipped
	}
	s.blanks = 0
	s.consume(size)
	switch {
	case size+length > MaxSize:
		err = tooLarge
	case length >= 0:
		s.head, s.headErr, s.length = m, err, length
		return m, err
	case err == nil:
		err = badRequest("missing Content-Length")
	}
	s.lost = true
	return m, err
}

// consume drops n bytes. An idle connection holds no buffer.
func (s *Stream) consume(n int) {
	s.buf, s.scanned = s.buf[n:], 0
	if len(s.buf) == 0 {
		s.buf = nil
	}
}
