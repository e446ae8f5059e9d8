package testphone

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/lab"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/lab/rig"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// patient returns options under which a slow machine changes no outcome.
func patient(pcscf string) Options {
	o := Defaults()
	o.PCSCF, o.RegisterTimeout, o.Timeout, o.Hold = pcscf, rig.Patience, rig.Patience, 0
	return o
}

const configuration = `
access: {listen: ["%s"]}
core:   {listen: ["udp://127.0.0.1:0"], ecscf: ["sip:%s;transport=udp"]}
rx:     {peers: ["tcp://%s"], timeout: 4s}
limits: {exempt: ["127.0.0.0/8", "::1"]}
admin:  {listen: "127.0.0.1:0"}
emergency: {%s}
`

// network starts the real proxy between the lab PCRF and PSAP.
func network(t *testing.T, access, policy string) (Options, *lab.PSAP) {
	who := identity.Subscriber{IMSI: "999700000000001", IMEI: "00100000000001", MSISDN: "447700900001"}
	rx := must(net.Listen("tcp", "127.0.0.1:0"))
	server := pcrf.New(pcrf.Options{Subscribers: pcrf.Directory{
		identity.PhoneAt(netip.MustParseAddr("127.0.0.1")): who, identity.PhoneAt(netip.IPv6Loopback()): who,
	}})
	server.Serve(rx)
	t.Cleanup(server.Close)
	psap := must(lab.NewPSAP(nil))
	t.Cleanup(psap.Close)
	must(psap.Listen(transport.UDP, netip.MustParseAddrPort("127.0.0.1:0"), nil))
	p := must(proxy.Start(must(proxy.ParseConfig("test", fmt.Appendf(nil, configuration, access, psap.Addr(), rx.Addr(), policy), nil)), io.Discard))
	t.Cleanup(func() { p.Shutdown(context.Background()) })
	if err := rig.Until(func() bool {
		_, page := rig.Get(p.Addresses().Admin + "/metrics")
		return rig.Series(page, "pcscf_rx_peer_up") == 1
	}); err != nil {
		t.Fatal(err)
	}
	return patient(p.Addresses().Access[0]), psap
}

// flow lists the requests and final responses in order of first appearance, which hides retransmissions.
func flow(r *Report) string {
	var seen, steps []string
	for _, m := range r.Messages {
		step := m.Method
		if m.Status != 0 {
			step = fmt.Sprint(m.Status)
		}
		if key := fmt.Sprint(m.Direction, m.Method, m.Summary); !slices.Contains(seen, key) && m.Status/100 != 1 {
			seen, steps = append(seen, key), append(steps, step)
		}
	}
	return strings.Join(steps, " ")
}

func text(r *Report) string {
	var b strings.Builder
	_ = r.WriteText(&b)
	return b.String()
}

func want(t *testing.T, r *Report, outcome Outcome, steps string, shown ...string) {
	t.Helper()
	if r.Outcome != outcome || steps != "" && flow(r) != steps {
		t.Errorf("want %s after %s, got %s:\n%s", outcome, steps, flow(r), text(r))
	}
	for _, part := range shown {
		if !strings.Contains(text(r), part) {
			t.Errorf("%q is missing from:\n%s", part, text(r))
		}
	}
}

const (
	giba     = "REGISTER 420 REGISTER 200 "
	answered = "INVITE 200 ACK BYE 200"
)

func TestRegistersCallsAndIsCalledBack(t *testing.T) {
	for _, access := range []string{"udp://127.0.0.1:0", "tcp://127.0.0.1:0", "udp://[::1]:0", "tcp://[::1]:0"} {
		t.Run(access, func(t *testing.T) {
			o, psap := network(t, access, "")
			o.Cell = "00101000001000000101"
			r := must(Run(t.Context(), o))
			want(t, r, Answered, giba+answered, "registered (GIBA), tel:+447700900001")
			told := psap.Reports()[0]
			if told.Service != "urn:service:test.sos" || told.CallID != r.CallID || !slices.Contains(told.Access, "3GPP-NR-FDD;utran-cell-id-3gpp="+o.Cell) {
				t.Errorf("the PSAP was told %+v", told)
			}
			if ms := r.Timings; ms.Registration == 0 || ms.FirstResponse == 0 || ms.Ringing < ms.FirstResponse || ms.FinalResponse < ms.Ringing {
				t.Errorf("timings: %+v", ms)
			}

			o.Callback = rig.Patience
			go func() {
				if rig.Until(func() bool { return len(psap.Reports()) == 2 }) == nil {
					_, _ = psap.CallBack(t.Context(), "") // the phone hangs up
				}
			}()
			want(t, must(Run(t.Context(), o)), Answered, "", "Callback      answered")
		})
	}
}

func TestEachAnswerOfTheProxy(t *testing.T) {
	for name, c := range map[string]struct {
		policy  string
		change  func(*Options)
		outcome Outcome
		steps   string
		shown   string
	}{
		"420 to a phone without GIBA": {"", func(o *Options) { o.GIBA = false }, Answered, "REGISTER 420 " + answered, "anonymous"},
		"403":                         {"giba: false", func(*Options) {}, Answered, "REGISTER 403 " + answered, "anonymous"},
		"403 to another's IMSI":       {"", func(o *Options) { o.IMSI = "999700000000009" }, Answered, "REGISTER 420 REGISTER 403 " + answered, "403 Forbidden (GIBA)"},
		"no SIM":                      {"", func(o *Options) { o.Anonymous = true }, Answered, answered, "skipped"},
		"380 to both":                 {"giba: false, anonymous: false", func(*Options) {}, Refused, "REGISTER 380 INVITE 380 ACK", "no registration gave a Path"},
		"live number":                 {"", func(o *Options) { o.Number, o.Live = "112", true }, Answered, giba + answered, "tel:112, a LIVE"},
		"nobody calls back":           {"", func(o *Options) { o.Callback = time.Millisecond }, NoCallback, giba + answered, "nobody called back"},
	} {
		t.Run(name, func(t *testing.T) {
			o, _ := network(t, "udp://127.0.0.1:0", c.policy)
			c.change(&o)
			want(t, must(Run(t.Context(), o)), c.outcome, c.steps, c.shown)
		})
	}
}

func TestBelievesItsOwnPCSCFWhenNoECSCFAnswers(t *testing.T) {
	t.Parallel()
	o, psap := network(t, "udp://127.0.0.1:0", "")
	psap.Close()
	want(t, must(Run(t.Context(), o)), Redirected, giba+"INVITE 380 ACK", "CS if available (TS 23.167 table H.1, row A)")
}
