package transport

import (
	"errors"
	"os"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
)

var errFraming = errors.New("the start of the next message cannot be found")

// read delivers messages until no more can come, and returns why.
func (s *stream) read() error {
	in := message.Stream{Admit: func(head []byte) bool { return s.layer.handler.Admit(s.flow, head) }}
	buf := make([]byte, [...]int{Access: 2 << 10, Core: 32 << 10}[s.flow.Side])
	_ = s.conn.SetReadDeadline(time.Now().Add(s.layer.settings.Load().Idle))
	for {
		n, err := s.conn.Read(buf) // TLS can give the last bytes and EOF together
		wasPartial := in.Partial()
		in.Write(buf[:n])
		delivered, answerable := s.deliver(&in)
		if delivered {
			s.heard.Store(time.Now().UnixNano())
		}
		switch {
		case in.Lost():
			if answerable {
				s.awaitRefusal()
			}
			return errFraming
		case err != nil:
			if in.Partial() && errors.Is(err, os.ErrDeadlineExceeded) {
				s.layer.handler.Fault(s.flow.Side, SlowMessage, err)
			}
			return err
		case !in.Partial():
			_ = s.conn.SetReadDeadline(time.Now().Add(s.layer.settings.Load().Idle))
		case delivered || !wasPartial:
			_ = s.conn.SetReadDeadline(time.Now().Add(s.layer.settings.Load().MessageTime))
		}
	}
}

// awaitRefusal keeps the connection open for the answer to the message that broke it.
func (s *stream) awaitRefusal() {
	select {
	case <-time.After(s.layer.timing.refusal):
	case <-s.layer.ctx.Done():
	}
}

// deliver hands over every whole message in the stream. It reports whether
// there was one, and whether the last can be answered.
func (s *stream) deliver(in *message.Stream) (delivered, answerable bool) {
	for !in.Lost() {
		m, err := in.Next()
		switch {
		case errors.Is(err, message.ErrIncomplete):
			return delivered, answerable
		case errors.Is(err, message.ErrPing):
			_ = s.send(outgoing{data: []byte("\r\n")})
		case errors.Is(err, message.ErrSkipped):
			delivered, answerable = true, false
			s.owe(m, err)
		default:
			delivered, answerable = true, m.Answerable()
			s.owe(m, err)
			s.layer.handler.Receive(s.flow, m, err)
		}
	}
	return delivered, answerable
}

// owe notes that a request will get a final response. err is what reading it gave.
func (s *stream) owe(m *message.Message, err error) {
	if !m.Answerable() {
		return
	}
	wait := s.layer.timing.answer
	switch {
	case err != nil:
		wait = s.layer.timing.refusal
	case m.Method == message.INVITE:
		wait = s.layer.timing.ringing
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.debts.add(transactionOf(m), time.Now().Add(wait), maxDebts[s.flow.Side])
	s.sweepLater()
}
