package media

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/rx"
)

var phone = netip.MustParseAddr("192.0.2.7")

func describe(components []rx.MediaComponent) string {
	var parts []string
	for _, c := range components {
		s := fmt.Sprintf("#%d type %d status %d up %d down %d", c.Number, c.Type, c.Status, c.Uplink, c.Downlink)
		if c.RS != nil && c.RR != nil {
			s += fmt.Sprintf(" rs %d rr %d", *c.RS, *c.RR)
		}
		for _, f := range c.Flows {
			s += fmt.Sprintf(" [%v %v%s%s]", f.Phone, f.Remote, map[bool]string{true: " rtcp"}[f.RTCP], map[bool]string{true: " tcp"}[f.TCP])
		}
		parts = append(parts, s)
	}
	return strings.Join(parts, "; ")
}

const (
	near      = "v=0\r\nc=IN IP4 192.0.2.7\r\nt=0 0\r\nm=audio 4000 RTP/AVP 104\r\nb=AS:41\r\n"
	far       = "v=0\r\nc=IN IP4 198.51.100.1\r\nt=0 0\r\nm=audio 6000 RTP/AVP 104\r\nb=AS:30\r\n"
	rtp       = " up 30000 down 41000 [192.0.2.7:4000 198.51.100.1:6000]"
	rtpAndCtl = rtp + " [192.0.2.7:4001 198.51.100.1:6001 rtcp]"
)

func TestComponents(t *testing.T) {
	for name, c := range map[string]struct{ phone, remote, want string }{
		"voice":             {near, far, "#1 type 0 status 2" + rtpAndCtl},
		"held by phone":     {near + "a=sendonly\r\n", far + "a=recvonly\r\n", "#1 type 0 status 0" + rtpAndCtl},
		"held by remote":    {near, "a=sendonly\r\n" + far, "#1 type 0 status 1" + rtpAndCtl},
		"inactive":          {near, far + "a=inactive\r\n", "#1 type 0 status 3" + rtpAndCtl},
		"multiplexed":       {near + "a=rtcp-mux\r\n", far + "a=rtcp-mux\r\na=inactive\r\n", "#1 type 0 status 2" + rtp},
		"mux not agreed":    {near + "a=rtcp-mux\r\n", far, "#1 type 0 status 2" + rtpAndCtl},
		"RTCP elsewhere":    {near + "a=rtcp:4100\r\n", far + "a=rtcp:6100 IN IP4 198.51.100.2\r\n", "#1 type 0 status 2" + rtp + " [192.0.2.7:4100 198.51.100.2:6100 rtcp]"},
		"a claimed address": {strings.Replace(near, "192.0.2.7", "192.0.2.66", 1), far, "#1 type 0 status 2" + rtpAndCtl},
		"untidy": {
			"m=AUDIO  4000/2 RTP/AVP 104\nb=AS:41.0 \nb=X-UNKNOWN:x\nc=IN IP4 192.0.2.7\x00", "b=AS:30\nm=audio 6000 RTP/AVP 104\nc=IN IP4 198.51.100.1/127",
			"#1 type 0 status 2" + rtpAndCtl,
		},
		"RTCP off": {
			near + "b=RS:0\r\nb=RR:0\r\n", far,
			"#1 type 0 status 2 up 30000 down 41000 rs 0 rr 0 [192.0.2.7:4000 198.51.100.1:6000] [192.0.2.7:4001 198.51.100.1:6001 rtcp]",
		},
		"a host name, and no bandwidth": {
			"c=IN IP4 phone.example\r\nm=image 4000 udptl t38\r\n", "c=IN IP4 psap.example\r\nm=image 6000 udptl t38\r\n",
			"#1 type 4294967295 status 2 up 0 down 0 [192.0.2.7:4000 invalid AddrPort]",
		},
		"video declined, text and MSRP": {
			near + "m=video 4002 RTP/AVP 99\r\nm=text 4004 RTP/AVP 98\r\nb=AS:99999999999\r\na=rtcp-mux\r\nm=message 9 TCP/MSRP *\r\n",
			far + "m=video 0 RTP/AVP 99\r\nm=text 6004 RTP/AVP 98\r\nb=AS:4\r\na=rtcp-mux\r\nm=message 2855 TCP/MSRP *\r\na=recvonly\r\n",
			"#1 type 0 status 2" + rtpAndCtl + "; #2 type 1 status 4 up 0 down 0; #3 type 5 status 2 up 4000 down 4294967295 [192.0.2.7:4004 198.51.100.1:6004]" +
				"; #4 type 6 status 2 up 0 down 0 [192.0.2.7:0 198.51.100.1:2855 tcp]",
		},
	} {
		for _, a := range []Agreement{{[]byte(c.phone), []byte(c.remote), true}, {[]byte(c.remote), []byte(c.phone), false}} {
			if components, err := a.Components(phone); err != nil || describe(components) != c.want {
				t.Errorf("%s, phone offered %v:\ngot  %s, %v\nwant %s", name, a.PhoneOffered, describe(components), err, c.want)
			}
		}
	}
}

func TestCodecDataIsPlainTextWithoutKeys(t *testing.T) {
	offer := near + "a=rtpmap:104 AMR-WB/16000\r\na=sendrecv\r\na=crypto:1 AES inline:KEY\r\na=x:\x00\x1b\r\n" + strings.Repeat("a=long:"+strings.Repeat("x", 3000)+"\r\n", 3)
	components, _ := Agreement{[]byte(offer), []byte(far), true}.Components(phone)
	want := "uplink\noffer\nm=audio 4000 RTP/AVP 104\na=rtpmap:104 AMR-WB/16000\n|downlink\nanswer\nm=audio 6000 RTP/AVP 104\n"
	if got := strings.Join(components[0].CodecData, "|"); got != want {
		t.Errorf("got %q", got)
	}
}

func withBody(contentType, body string) *message.Message {
	m := message.NewRequest(message.INVITE, "sip:a", "<sip:a>", "<sip:b>", "c", 1)
	m.SetBody(contentType, []byte(body))
	return m
}

func TestSDPIsFoundInMultipartBodies(t *testing.T) {
	part := func(boundary, contentType, body string) string {
		return "--" + boundary + "\r\ncontent-type:" + contentType + "\r\n\r\n" + body + "\r\n"
	}
	nested := func(depth int) (contentType, body string) {
		contentType, body = "Application/SDP", near
		for i := range depth {
			b := fmt.Sprint("b ", i)
			contentType, body = `multipart/mixed ;Boundary="`+b+`"`, part(b, "application/pidf+xml", "<x/>")+part(b, contentType, body)+"--"+b+"--"
		}
		return contentType, body
	}
	for depth, want := range []string{near, near, near, near, ""} {
		if got := SDP(withBody(nested(depth))); string(got) != want {
			t.Errorf("at depth %d: %q", depth, got)
		}
	}
	if got := SDP(withBody("multipart/mixed;boundary=b", part("b", "application/sdp", near))); !strings.HasPrefix(string(got), near[:len(near)-2]) {
		t.Errorf("without a closing boundary: %q", got)
	}
	if got := SDP(withBody("multipart/mixed", near)); got != nil {
		t.Errorf("without a boundary: %q", got)
	}
}

// A step is "sender method-or-status cseq [sdp] [rel]", and "=offer/answer" if it changes the agreement.
func TestNegotiation(t *testing.T) {
	for name, steps := range map[string]string{
		"answer in 200":          "phone INVITE 1 a, core 180:INVITE 1, core 200:INVITE 1 b =a/b, phone ACK 1 x",
		"answer in 18x":          "phone INVITE 1 a, core 183:INVITE 1 b =a/b, core 180:INVITE 1 b, core 200:INVITE 1 c =a/c",
		"offer in 200":           "phone INVITE 1, core 200:INVITE 1 b, phone ACK 1 a =b/a, phone ACK 1 a",
		"offer in 18x":           "core INVITE 1, phone 183:INVITE 1 a rel, core PRACK 2 b =a/b, phone 200:PRACK 2, phone 200:INVITE 1 a, core ACK 1",
		"offer in PRACK":         "phone INVITE 1 a, core 183:INVITE 1 b rel =a/b, phone PRACK 2 c, core 200:PRACK 2 d =c/d",
		"a stale repeat in 200":  "phone INVITE 1 a, core 183:INVITE 1 b rel =a/b, phone UPDATE 2 c, core 200:UPDATE 2 d =c/d, core 200:INVITE 1 b",
		"a refused offer":        "phone INVITE 1 a, core 200:INVITE 1 b =a/b, core UPDATE 9 c, phone 488:UPDATE 9 d, core UPDATE 10, phone 200:UPDATE 10 e",
		"a re-INVITE that fails": "phone INVITE 1 a, core 200:INVITE 1 b =a/b, phone INVITE 2 c, core 183:INVITE 2 d =c/d, core 488:INVITE 2 =a/b",
		"glare":                  "phone INVITE 1 a, core 200:INVITE 1 b =a/b, phone INVITE 5 c, core INVITE 5 d, core 491:INVITE 5, phone 200:INVITE 5 e =d/e",
	} {
		var n Negotiation
		for step := range strings.SplitSeq(steps, ", ") {
			step, want, _ := strings.Cut(step, " =")
			words := append(strings.Fields(step), "", "")
			m := withBody("application/sdp", words[3])
			_, _ = fmt.Sscan(words[2], &m.CSeq)
			if _, err := fmt.Sscanf(words[1], "%d:%s", &m.Status, &m.Method); err != nil {
				m.Method = message.Method(words[1])
			}
			if words[4] == "rel" {
				m.Add(message.Require, "100rel")
			}
			var got string
			if n.Observe(m, words[0] == "phone") {
				got = fmt.Sprintf("%s/%s", n.Current.Offer, n.Current.Answer)
				if answerer := words[0]; m.Status < 300 && n.Current.PhoneOffered != (answerer == "core") {
					t.Errorf("%s: after %q the offer is taken for the other side's", name, step)
				}
			}
			if got != want {
				t.Errorf("%s: %q gave %q, want %q", name, step, got, want)
			}
		}
	}
}

func FuzzComponents(f *testing.F) {
	f.Add("application/sdp", near+"a=rtcp:1 IN IP6 ::1\r\n", far)
	f.Add("multipart/mixed;boundary=b", "--b\r\nContent-Type: application/sdp\r\n\r\n"+near+"\r\n--b--", far)
	f.Fuzz(func(t *testing.T, contentType, offer, answer string) {
		components, _ := Agreement{SDP(withBody(contentType, offer)), []byte(answer), true}.Components(phone)
		for _, c := range components {
			for _, flow := range c.Flows {
				if addr := flow.Phone.Addr(); !addr.IsValid() || addr.Is4() && addr != phone || c.Number > maxLines {
					t.Fatalf("got %+v", c)
				}
			}
		}
	})
}
