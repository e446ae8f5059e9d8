package rx_test

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/rx"
)

const (
	unknownAVP          = diameter.Attribute(60000)
	unknownMandatoryAVP = unknownAVP | 1<<31
)

func setLength(b []byte, at, length int) []byte {
	binary.BigEndian.PutUint32(b[at:], uint32(b[at])<<24|uint32(length))
	return b
}

func TestFaultyRequestsGetTheirErrorAndKeepTheLink(t *testing.T) {
	play(t, "manual", func(l *lab) {
		p := l.accept()
		l.start(rx.Request{})
		aar := p.expect(diameter.AA)
		p.Send(p.Answer(aar, diameter.Success))
		synctest.Wait()
		id := aar.Find(diameter.SessionID)
		rar := func(more ...diameter.AVP) []byte {
			return diameter.NewRequest(diameter.ReAuth, id, p.Host, p.Realm).Add(more...).AppendTo(nil)
		}
		edit := func(b []byte, at int, value byte) []byte { b[at] = value; return b }
		for name, c := range map[string]struct {
			bytes     []byte
			want      diameter.Result
			failedAVP bool
		}{
			"unknown command":       {diameter.NewRequest(9999, id, p.Host, p.Realm).AppendTo(nil), 3001, false},
			"another application":   {edit(rar(), 11, 0x23), 3007, false},
			"E bit in a request":    {edit(rar(), 4, 0xe0), 3008, false},
			"unknown optional AVP":  {rar(unknownAVP.Text("x")), 2001, false},
			"known mandatory AVPs":  {rar(diameter.IPCANType.Uint32(5), diameter.ReAuthRequestType.Uint32(0), diameter.SubscriptionID.Group()), 2001, false},
			"unknown mandatory AVP": {rar(unknownMandatoryAVP.Text("x")), 5001, true},
			"unknown session":       {diameter.NewRequest(diameter.AbortSession, diameter.SessionID.Text("x"), p.Host, p.Realm).AppendTo(nil), 5002, false},
			"missing AVP":           {diameter.NewRequest(diameter.AbortSession, p.Host, p.Realm).AppendTo(nil), 5005, true},
			"AVP too long":          {setLength(rar(), 24, 5000), 5014, true},
			"AVP of no length":      {setLength(rar(), 24, 0), 5014, true},
			"unaligned message":     {setLength(append(rar(), 0), 0, len(rar())+1), 5015, false},
			"oversized message":     {rar(unknownAVP.Text(strings.Repeat("x", 3*diameter.MaxSize))), 5015, false},
		} {
			go func() { _, _ = p.socket.Write(c.bytes) }()
			answer, _, err := p.Read()
			if err != nil {
				t.Fatalf("%s: %v", name, err)
			}
			errorBit := answer.AppendTo(nil)[4]&0x20 != 0
			if answer.IsRequest() || answer.Result() != c.want || errorBit != (c.want/1000 == 3) || (answer.Find(diameter.FailedAVP) != nil) != c.failedAVP {
				t.Errorf("%s got %d: %v", name, answer.Result(), answer.AVPs)
			}
		}
		if len(l.dialled("manual")) != 1 {
			t.Error("the link was dropped")
		}
	})
}

func TestLostFramingDropsTheLink(t *testing.T) {
	for _, garbage := range []string{"GET / HTTP/1.1\r\nHost: pcrf\r\n\r\n", "\x01\x00\x00\x04" + strings.Repeat("\x00", 16)} {
		play(t, "manual", func(l *lab) {
			p, s := l.accept(), l.start(rx.Request{})
			p.expect(diameter.AA)
			_, _ = p.socket.Write([]byte(garbage))
			if a := <-s.answers; a.Err == nil {
				t.Errorf("got %+v", a)
			}
			l.accept().expect(diameter.SessionTermination) // the PCRF may have opened the session
		})
	}
}

func TestFaultyAnswersGiveNoIdentityAndAreEnded(t *testing.T) {
	for name, damage := range map[string]func(*diameter.Message) []byte{
		"no result": func(m *diameter.Message) []byte {
			m.AVPs[1] = unknownAVP.Uint32(2001)
			return m.AppendTo(nil)
		},
		"a short result": func(m *diameter.Message) []byte {
			m.AVPs[1] = diameter.ResultCode.Text("\x07\xd1")
			return m.AppendTo(nil)
		},
		"a wrong length": func(m *diameter.Message) []byte {
			b := m.Add(unknownAVP.Uint32(0)).AppendTo(nil)
			return setLength(b, len(b)-8, 400)
		},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, "manual", func(l *lab) {
				p, s := l.accept(), l.start(rx.Request{})
				_, _ = p.socket.Write(damage(p.Answer(p.expect(diameter.AA), diameter.Success).Add(
					diameter.SubscriptionID.Group(diameter.SubscriptionIDType.Uint32(0), diameter.SubscriptionIDData.Text("447700900001")))))
				if a := <-s.answers; a.Err == nil || a.Subscriber.Known() {
					t.Errorf("got %+v", a)
				}
				p.expect(diameter.SessionTermination)
			})
		})
	}
}

// Whatever AVPs a peer sends in a well-framed message, the link survives.
func FuzzPeer(f *testing.F) {
	f.Add(diameter.NewRequest(0, diameter.ResultCode.Uint32(2001), diameter.UserLocationInfo.Text("\x89\x62\xf2\x10"),
		diameter.UserEquipmentInfoExtension.Group(diameter.UserEquipmentInfoIMEI.Text("35209900")), diameter.SubscriptionID.Group()).AppendTo(nil)[20:])
	f.Fuzz(func(t *testing.T, avps []byte) {
		play(t, "manual", func(l *lab) {
			p, s := l.accept(), l.start(rx.Request{})
			aar := p.expect(diameter.AA)
			for _, m := range []*diameter.Message{diameter.NewRequest(diameter.ReAuth, aar.Find(diameter.SessionID), p.Host, p.Realm), p.Answer(aar, diameter.Success)} {
				b := append(m.AppendTo(nil), avps...)
				_, _ = p.socket.Write(setLength(b, 0, len(b)))
			}
			a := <-s.answers
			if text := fmt.Sprint(a.Subscriber); strings.Trim(text, "{} 0123456789") != "" || !l.Status().Peers["tcp://manual:3868"] {
				t.Fatalf("got %q, with peers %v", text, l.Status().Peers)
			}
		})
	})
}
