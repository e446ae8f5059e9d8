// Package demo runs the real proxy among lab peers on loopback, and shows what passes.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/lab"
	"github.com/pcscf/pcscf/internal/lab/pcf"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/location/lis"
	"github.com/pcscf/pcscf/internal/ops/admin"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy"
)

const configuration = `
access: {listen: ["udp://127.0.0.1:0", "tcp://127.0.0.1:0"]}
core:   {listen: ["udp://127.0.0.1:0", "tcp://127.0.0.1:0"], ecscf: ["sip:%s;transport=udp"], icscf: ["sip:%s;transport=udp"]}
home:   {plmns: ["001-01"]}
emergency: {visited_numbers: {"999-70": {"110": sos.police}}}
rx:     {peers: ["tcp://%s"], timeout: 3s, location_wait: 2s}
n5:     {pcfs: ["http://%s"], listen: "127.0.0.1:0", timeout: 3s, ranges: [127.0.0.15]}
location: {cells: %q, listen: "%s", url: "http://%[6]s"}
limits: {exempt: ["127.0.0.0/8"]}
admin:  {listen: "127.0.0.1:0"}
log:    {level: error}
`

// sites has that cell, on either radio and in the private network too.
const sites = "plmn,tac,cell,lat,lon,radius\n001-01,1,0x101,48.1103,16.5697,800\n999-70:000007ED9D5,1,0x101,48.1631,16.5052,150\n"

// location is the phones' cell as the PCRF reports it: network 001-01, tracking area 1, cell 0x101.
const location = "\x82\x00\xf1\x10\x00\x01\x00\xf1\x10\x00\x00\x01\x01"

var loopback = netip.MustParseAddrPort("127.0.0.1:0")

// stage is the network in which the stories play.
type stage struct {
	out      io.Writer
	ladder   recorder
	pcrf     *pcrf.Server
	pcf      *pcf.Server
	psap     *lab.PSAP
	proxy    *proxy.Proxy
	closers  []func()
	hasSites bool
}

// Run plays the stories. With stay it then keeps serving until ctx ends.
func Run(ctx context.Context, out, logs io.Writer, stay bool) error {
	s := &stage{out: out}
	defer s.close()
	if err := s.start(logs); err != nil {
		return err
	}
	for i, story := range stories {
		if err := s.play(ctx, i+1, story); err != nil {
			return fmt.Errorf("story %d failed: %w", i+1, err)
		}
	}
	say(out, "All %d stories passed.", len(stories))
	if stay {
		return s.stay(ctx)
	}
	return nil
}

func (s *stage) close() {
	for _, closer := range slices.Backward(s.closers) {
		closer()
	}
}

func (s *stage) start(logs io.Writer) error {
	rx, err := net.Listen("tcp", loopback.String())
	if err != nil {
		return err
	}
	s.pcrf = pcrf.New(pcrf.Options{Subscribers: pcrf.Directory{}, DeriveOthers: true, Location: []byte(location), Observe: s.ladder.rxTap})
	s.pcrf.Serve(rx)
	s.closers = append(s.closers, s.pcrf.Close)

	n5, err := net.Listen("tcp", loopback.String())
	if err != nil {
		return err
	}
	s.pcf = pcf.New(pcf.Options{Subscribers: pcrf.Directory{}, PLMN: "99970:000007ED9D5", Cell: pcf.Cell{TAC: 1, NCI: 0x101}, Observe: s.ladder.n5Tap})
	s.pcf.Serve(n5)
	s.closers = append(s.closers, s.pcf.Close)

	s.psap, err = lab.NewPSAP(nil)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, s.psap.Close)
	if _, err := s.psap.Listen(transport.UDP, loopback, s.ladder.sipTap(psapColumn)); err != nil {
		return err
	}

	registrar, err := lab.NewRegistrar(loopback, s.ladder.sipTap(homeColumn))
	if err != nil {
		return err
	}
	s.closers = append(s.closers, registrar.Close)

	locations, err := net.Listen("tcp", loopback.String()) // to find a free port, which location.url must name
	if err != nil {
		return err
	}
	_ = locations.Close()
	cells := s.writeSites()
	s.hasSites = cells != ""
	config, err := proxy.ParseConfig("demo", fmt.Appendf(nil, configuration, s.psap.Addr(), registrar.Addr(), rx.Addr(), n5.Addr(), cells, locations.Addr()), nil)
	if err != nil {
		return err
	}
	s.proxy, err = proxy.Start(config, logs)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, func() { s.proxy.Shutdown(context.Background()) })
	return nil
}

// writeSites returns the file's path, or "" where nothing can be written, as in the image. The PSAP then learns only the phones' own positions.
func (s *stage) writeSites() string {
	dir, err := os.MkdirTemp("", "pcscf-demo")
	if err != nil {
		return ""
	}
	s.closers = append(s.closers, func() { _ = os.RemoveAll(dir) })
	path := filepath.Join(dir, "sites.csv")
	if err := os.WriteFile(path, []byte(sites), 0o600); err != nil {
		return ""
	}
	return path
}

func address(url string) netip.AddrPort {
	_, hostPort, _ := strings.Cut(url, "://")
	return netip.MustParseAddrPort(hostPort)
}

// attach switches a phone on, and tells the PCRF and the PCF who holds its address.
func (s *stage) attach(host byte, subscriber identity.Subscriber) (*lab.Phone, error) {
	o := lab.PhoneOptions{
		Addr: netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, host}), 0), PCSCF: address(s.proxy.Addresses().Access[0]),
		SIM: subscriber, Tap: s.ladder.sipTap(phoneColumn),
	}
	if !s.hasSites {
		o.Position.Lat, o.Position.Lon, o.Position.HasPoint = 48.1112, 16.5684, true
	}
	phone, err := lab.StartPhone(o)
	if err != nil { // macOS has 127.0.0.1 only: the phones then take turns with it
		o.Addr = loopback
		phone, err = lab.StartPhone(o)
		if err != nil {
			return nil, err
		}
	}
	s.pcrf.Change(func(o *pcrf.Options) { o.Subscribers[identity.PhoneAt(phone.Addr().Addr())] = subscriber })
	s.pcf.Change(func(o *pcf.Options) { o.Subscribers[identity.PhoneAt(phone.Addr().Addr())] = subscriber })
	s.closers = append(s.closers, phone.Close)
	return phone, nil
}

func (s *stage) play(ctx context.Context, number int, story story) error {
	ctx, cancel := context.WithTimeout(ctx, 20*time.Second)
	defer cancel()
	say(s.out, "%d. %s\n", number, story.title)
	phone, err := s.attach(byte(10+number), story.subscriber)
	if err != nil {
		return err
	}
	reports := len(s.psap.Reports())
	err = story.play(ctx, s, phone, story.subscriber)
	s.ladder.print(s.out)
	for _, r := range s.psap.Reports()[reports:] {
		say(s.out, "\n   The PSAP was told\n     service  %s", r.Service)
		for _, id := range r.Identities {
			say(s.out, "     caller   %s", id)
		}
		for _, access := range r.Access {
			say(s.out, "     cell     %s", access)
		}
		err = errors.Join(err, s.fetchPosition(ctx, r))
	}
	say(s.out, "")
	return err
}

func (s *stage) fetchPosition(ctx context.Context, r lab.Report) error {
	if len(r.Locations) == 0 {
		return errors.New("the PSAP was given no location")
	}
	fixes, err := lis.Fetch(ctx, r.Locations[len(r.Locations)-1], nil)
	for _, fix := range fixes {
		say(s.out, "     position %s, fetched by HELD", fix)
	}
	return err
}

func (s *stage) sessions() int { return s.pcrf.Stats().Open + s.pcf.Stats().Open }

// settle waits until the PCRF and the PCF hold no more than this many sessions.
func (s *stage) settle(ctx context.Context, sessions int) error {
	for s.sessions() > sessions {
		if ctx.Err() != nil {
			return fmt.Errorf("there are %d policy sessions, not %d", s.sessions(), sessions)
		}
		time.Sleep(time.Millisecond)
	}
	return nil
}

func (s *stage) stay(ctx context.Context) error {
	s.ladder.switchOff()
	control, err := admin.Serve(loopback.String(), s.psap.Handler())
	if err != nil {
		return err
	}
	defer control.Close()
	a := s.proxy.Addresses()
	say(s.out, `
Still serving; press Ctrl-C to stop. The PCRF knows a subscriber at every address.

  access   %s
  core     %s
  console  %s/
  metrics  %[3]s/metrics

  Call:       sipp -sf test/sipp/call.xml -i 127.0.0.1 -m 1 %s
  See calls:  curl %[5]s/calls
  Call back:  curl -X POST %[5]s/callback`,
		strings.Join(a.Access, "  "), strings.Join(a.Core, "  "), a.Admin, address(a.Access[0]), control.URL)
	<-ctx.Done()
	return nil
}
