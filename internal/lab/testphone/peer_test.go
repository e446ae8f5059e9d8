package testphone

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/lab/rig"
	"github.com/pcscf/pcscf/internal/sip/message"
)

// peer plays a P-CSCF that does what the real one never would.
type peer struct {
	conn   net.PacketConn
	phone  net.Addr
	invite request
}

type request = *message.Message

func scripted(t *testing.T, script func(*peer, request)) Options {
	p, done := &peer{conn: must(net.ListenPacket("udp", "127.0.0.1:0"))}, make(chan struct{})
	t.Cleanup(func() { p.conn.Close(); <-done })
	go func() {
		defer close(done)
		for buf := make([]byte, message.MaxSize); ; {
			n, from, err := p.conn.ReadFrom(buf)
			if err != nil {
				return
			}
			if m := must(message.Parse(buf[:n])); m.IsRequest() {
				if p.phone = from; m.Method == message.INVITE {
					p.invite = m
				}
				script(p, m)
			}
		}
	}()
	return patient("udp://" + p.conn.LocalAddr().String())
}

func (p *peer) send(data []byte) { _, _ = p.conn.WriteTo(data, p.phone) }

// reply answers with further fields, each "Name: value".
func (p *peer) reply(req request, status message.Status, fields ...string) {
	p.send(bytes.Replace(req.Reply(status, "peer").Bytes(), []byte("\r\n"), []byte(strings.Join(append([]string{""}, fields...), "\r\n")+"\r\n"), 1))
}

func (p *peer) accept(req request) {
	if req.Method != message.ACK {
		p.reply(req, message.OK)
	}
}

func TestFailedRegistrationLeadsToAnAnonymousCall(t *testing.T) {
	for steps, onRegister := range map[string]func(*peer, request){
		"REGISTER 401 ": func(p *peer, req request) { p.reply(req, 401, `WWW-Authenticate: Digest realm="r",nonce="n"`) },
		"REGISTER 420 ": func(p *peer, req request) { p.reply(req, 420, "Unsupported: path") },
		"REGISTER ":     nil,
	} {
		o := scripted(t, func(p *peer, req request) {
			if req.Method != message.REGISTER {
				p.accept(req)
			} else if onRegister != nil {
				onRegister(p, req)
			}
			for _, part := range []string{"sip:anonymous@", "urn:gsma:imei:00100000-000001-0", "cell-id-3gpp=0010100010000101", "m=text"} {
				if req.Method == message.INVITE && !bytes.Contains(req.Bytes(), []byte(part)) {
					t.Errorf("no %s in %s", part, req.Bytes())
				}
			}
		})
		if o.Attachment.Voice = false; onRegister == nil {
			o.RegisterTimeout = time.Second
		}
		want(t, must(Run(t.Context(), o)), Answered, steps+answered)
	}
}

func TestOnlyTheLastPathEntryIsBelieved(t *testing.T) {
	for field, outcome := range map[string]Outcome{
		"P-Asserted-Identity: <tel:112>, <sip:flow@NEAR.test;lr>":     Redirected,
		"P-Asserted-Identity: <sip:far.test;lr>":                      Refused,
		"P-Asserted-Identity: <sip:other@near.test;lr>":               Refused,
		`P-Asserted-Identity: "<sip:flow@near.test;lr>" <sip:a.test>`: Refused,
		"Subject: none": Refused,
	} {
		r := must(Run(t.Context(), scripted(t, func(p *peer, req request) {
			switch req.Method {
			case message.REGISTER:
				p.reply(req, 200, "Path: <sip:far.test;lr>, <sip:flow@near.test;lr>")
			case message.INVITE:
				p.reply(req, 380, field, "Contact: <urn:service:sos.police>")
			}
		})))
		if want(t, r, outcome, "REGISTER 200 INVITE 380 ACK"); (r.Alternative != nil) != (outcome == Redirected) {
			t.Errorf("%s gave %+v", field, r.Alternative)
		}
	}
}

func TestGivingUpLeavesNothingBehind(t *testing.T) {
	for name, c := range map[string]struct {
		final        message.Status
		steps, cause string
	}{
		"cancelled":         {487, "INVITE CANCEL 200 487 ACK", "and cancelled"},
		"a 200 crosses":     {200, "INVITE CANCEL 200 200 ACK BYE 200", "being cancelled, and released"},
		"CANCEL is ignored": {0, "INVITE CANCEL 200", "may still ring"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, interrupt := context.WithCancel(t.Context())
			defer interrupt()
			o := scripted(t, func(p *peer, req request) {
				if req.Method == message.INVITE {
					interrupt() // before any response, so the CANCEL has to wait
					p.reply(req, 180)
					return
				}
				if p.accept(req); req.Method == message.CANCEL && req.Via.Branch == p.invite.Via.Branch && c.final != 0 {
					p.reply(p.invite, c.final)
				}
			})
			o.Anonymous = true
			want(t, must(Run(ctx, o)), Interrupted, c.steps, c.cause)
		})
	}
}

func TestInterruptedRegistrationPlacesNoCall(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	want(t, must(Run(ctx, scripted(t, func(*peer, request) { interrupt() }))), Interrupted, "REGISTER", "no INVITE was sent")
}

func TestHowACallEnds(t *testing.T) {
	for name, c := range map[string]struct {
		timeout, hold time.Duration
		script        func(*peer, request)
		outcome       Outcome
		steps         string
	}{
		"silence": {time.Second, 0, func(*peer, request) {}, Unreachable, "INVITE"},
		"ringing": {time.Second, 0, func(p *peer, req request) {
			switch req.Method {
			case message.INVITE:
				p.reply(req, 180)
			case message.CANCEL:
				p.reply(p.invite, 487)
			}
		}, NoAnswer, "INVITE CANCEL 487 ACK"},
		"BYE refused": {rig.Patience, 0, func(p *peer, req request) {
			if req.Method == message.BYE {
				p.reply(req, 481)
			} else {
				p.accept(req)
			}
		}, NotReleased, "INVITE 200 ACK BYE 481"},
		"the far end hangs up": {rig.Patience, rig.Patience, func(p *peer, req request) {
			if p.accept(req); req.Method == message.ACK {
				bye := message.NewRequest(message.BYE, "sip:phone@lab.test", req.Get(message.To), req.Get(message.From), req.CallID, 1)
				bye.PushVia(fmt.Sprint("SIP/2.0/UDP ", p.conn.LocalAddr(), ";branch=z9hG4bKbye"))
				p.send(bye.Bytes())
			}
		}, Answered, answered},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			o := scripted(t, c.script)
			o.Anonymous, o.Timeout, o.Hold = true, c.timeout, c.hold
			want(t, must(Run(t.Context(), o)), c.outcome, c.steps)
		})
	}
}

func TestEveryAnswerIsAcknowledged(t *testing.T) {
	ctx, hangUp := context.WithCancel(t.Context())
	defer hangUp()
	acks := 0
	o := scripted(t, func(p *peer, req request) {
		switch p.accept(req); {
		case req.Method == message.BYE && req.ToTag == "second":
			hangUp()
		case req.Method != message.ACK || req.ToTag == "second":
		case acks == 0:
			acks++
			p.accept(p.invite)
		default:
			p.send(p.invite.Reply(200, "second").Bytes())
		}
	})
	o.Anonymous, o.Hold = true, rig.Patience
	want(t, must(Run(ctx, o)), Interrupted, "", "answered, and released")
}

func TestFirstAttemptInCSSendsNothing(t *testing.T) {
	o := scripted(t, func(*peer, request) { t.Error("something was sent") })
	o.Attachment.CS, o.Attachment.IMSVoice = true, false
	want(t, must(Run(t.Context(), o)), NotAttempted, "", "Next domain   CS (TS 23.167 table H.1, row G)")
}

func TestHostileTextStaysText(t *testing.T) {
	const evil = "\x1b[2J\u009b\u202e\a"
	r := must(Run(t.Context(), scripted(t, func(p *peer, req request) {
		switch req.Method {
		case message.REGISTER:
			p.reply(req, 200, "Path: <sip:near.test>", "P-Associated-URI: <tel:\u009b\u202e 1>")
		case message.INVITE:
			for range 2 * mostMessages {
				p.send([]byte(evil))
			}
			res := req.Reply(380, "peer")
			res.Add(message.PAssertedIdentity, "<sip:near.test>")
			res.SetBody(emergency.ContentType, emergency.AlternativeService("a\n\u009bb", emergency.NoAction))
			p.send(bytes.Replace(res.Bytes(), []byte("Alternative"), []byte(evil), 1))
		}
	})))
	want(t, r, Redirected, "", `a\n\u009bb`, "more messages")
	var line bytes.Buffer
	var decoded any
	if _ = r.WriteJSON(&line); json.Unmarshal(line.Bytes(), &decoded) != nil || len(r.Messages) != mostMessages {
		t.Fatalf("got %s", &line)
	}
	if shown := strings.ReplaceAll(text(r), "\n", "") + fmt.Sprint(decoded); strings.ContainsFunc(shown, func(r rune) bool { return !unicode.IsPrint(r) }) {
		t.Errorf("got %q", shown)
	}
}
