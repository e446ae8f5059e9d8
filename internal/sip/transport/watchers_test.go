package transport

import "testing"

func TestAWatcherIsKeptForAsLongAsItWaits(t *testing.T) {
	n := startNode(t, Core, roomy, patient)
	p := n.call(TCP, ask("ACK", 1))
	answered, ringing := new(pending), new(pending)
	answered.answered.Store(true)
	n.send(p.flow, ask("INVITE", 1), ringing)
	expectBytes(t, p.conn, ask("INVITE", 1))
	for range 100 {
		n.send(p.flow, ask("INFO", 2), answered)
		expectBytes(t, p.conn, ask("INFO", 2))
	}
	until(t, "the answered are forgotten", func() bool {
		return n.inspect(p.flow, func(s *stream) bool { return len(s.watchers.list) == 1 })
	})
	n.send(p.flow, ask("INFO", 3), answered)
	check(p.socket.SetLinger(0))
	check(p.socket.Close())
	ringing.expectFailure(t)
	n.layer.Close()
	if ringing.failures.Load() != 1 || answered.failures.Load() != 0 {
		t.Errorf("they were told %d and %d times", ringing.failures.Load(), answered.failures.Load())
	}
}

func TestAnIdleConnectionKeepsNothing(t *testing.T) {
	n := startNode(t, Core, roomy, patient)
	p := n.call(TCP, ask("INFO", 1))
	p.gets(answer(200, "INFO", 1))
	request := new(pending)
	n.send(p.flow, ask("INVITE", 1), request)
	expectBytes(t, p.conn, ask("INVITE", 1))
	request.answered.Store(true)
	until(t, "all is dropped", func() bool {
		return n.inspect(p.flow, func(s *stream) bool {
			return s.watchers.list == nil && s.debts.until == nil && s.unconfirmed.list == nil && s.sweeper == nil
		})
	})
}

func TestWatchersAreBounded(t *testing.T) {
	const limit = 64
	var w watchers
	answered := new(pending)
	answered.answered.Store(true)
	for range 10 * limit {
		w.add(answered, limit)
		if len(w.list) > limit/2 {
			t.Fatalf("%d are kept that do not wait", len(w.list))
		}
	}
	for range 10 * limit {
		newest := new(pending)
		w.add(newest, limit)
		if len(w.list) > limit || w.list[len(w.list)-1] != newest {
			t.Fatalf("%d are kept", len(w.list))
		}
	}
}
