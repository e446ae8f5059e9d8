//go:build peers

package test

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

func TestUpgradeContinuesCalls(t *testing.T) {
	t.Parallel()
	inBothDirections(t, func(_ *testing.T, p pair) {
		p.start("NODE_SECRET=the secret that both releases are given")
		hangsUp := []string{"-set", "hangs_up", "1"}
		for i, c := range []struct {
			target      string // "psap" is the one in the route token
			phone, psap []string
		}{
			{target: "psap", phone: hangsUp},
			{target: "psap", psap: hangsUp},
			{target: "moved", phone: hangsUp},
			{target: "moved", psap: hangsUp},
		} {
			psap := p.maker.listen("ecscf-continued", "127.0.0.1", p.maker.ecscf,
				append(c.psap, "-key", "target", c.target, "-key", "other", fmt.Sprint(p.other.core))...)
			port := rig.Port()
			phone := p.maker.startSIPp("call-continued", alice, port,
				append(c.phone, "-m", "1", "-key", "other", fmt.Sprint(p.other.access), rig.Local(p.maker.access))...)
			phone.line(0)
			p.maker.untilShared("calls", 1)
			p.maker.wantSessions(1)

			phone.cue(0, port)
			p.other.check(phone.Wait(rig.Patience))
			psap.wantLine(0, "sip:"+c.target)
			psap.wantLine(1, "ended")
			psap.Kill()
			p.other.untilCounted(i+1, "pcscf_rx_requests_total", "STR", "success")
			p.other.wantSessions(0)
		}
	})
}

func TestUpgradeSharesAGeneratedSecret(t *testing.T) {
	t.Parallel()
	inBothDirections(t, func(_ *testing.T, p pair) {
		p.maker.listen(p.maker.followingVia("ecscf"), "127.0.0.1", p.maker.ecscf)
		p.maker.join()
		port := rig.Port()
		phone := p.maker.startSIPp("call-held", alice, port, "-m", "1", rig.Local(p.maker.access))
		phone.line(0)
		p.maker.untilShared("calls", 1)
		p.maker.check(p.maker.proxy.Stop())

		// Only Redis can tell it the secret of the call's token.
		p.other.access = p.maker.access
		p.other.join()
		phone.cue(0, port)
		p.other.check(phone.Wait(rig.Patience))
		p.other.wantSessions(0)
	})
}

func TestUpgradeKeepsEmergencyRegistrations(t *testing.T) {
	t.Parallel()
	inBothDirections(t, func(_ *testing.T, p pair) {
		ecscf := p.maker.listen("ecscf", "127.0.0.1", p.maker.ecscf)
		p.start("EMERGENCY_ANONYMOUS=false")
		p.maker.phone(p.maker.edited("register", "transport]>", "transport];sos>"), alice, "-s", aliceIMSI)
		p.maker.untilShared("registrations", 1)

		p.other.phone("call-redirected", bob) // who has not registered
		p.other.phone(p.other.edited("call", "sip:anonymous@anonymous.invalid", "tel:+447700900001"), alice)
		ecscf.wantLine(0, "INVITE "+aliceIDs)
		// A node that cannot read Redis lets the call through too, but not as a registered one.
		p.other.untilCounted(1, "pcscf_emergency_requests_total", `path="registered"`, `outcome="answered"`)
	})
}

func TestUpgradeKeepsHomeRegistrations(t *testing.T) {
	t.Parallel()
	inBothDirections(t, func(_ *testing.T, p pair) {
		const dana = "127.0.0.21" // unknown to the PCRF
		icscfPort, scscfPort := rig.Port(), rig.Port()
		granted := "P-Associated-URI: <sip:dana@home.test>, <tel:+447700900021>\nService-Route: <sip:orig@" + rig.Local(scscfPort) + ";lr>\nExpires:"
		p.maker.listen(p.maker.edited("registrar", "Expires:", granted), "127.0.0.1", icscfPort)
		scscf := p.maker.listen("ecscf", "127.0.0.1", scscfPort)
		p.start("HOME_PLMNS=001-01", "CORE_ICSCF=sip:"+rig.Local(icscfPort))
		port := rig.Port()
		register := p.maker.edited("register", `<recv response="200"/>`, `<recv response="200"><action>
			<ereg regexp="&lt;.*" search_in="hdr" header="Path:" check_it="true" assign_to="path"/><log message="[$path]"/></action></recv>`)
		path := p.maker.run(register, dana, port, p.maker.access, "-s", "dana").line(0)
		p.maker.untilShared("home_registrations", 1)

		p.other.phone(p.other.edited("call", "urn:service:sos", "sip:erin@home.test", "sip:anonymous@anonymous.invalid", "sip:dana@home.test"), dana)
		p.other.contains(scscf.line(0), "INVITE <sip:dana@home.test>")
		p.other.untilCounted(1, "pcscf_ordinary_requests_total", "originating", "answered")

		phone := p.other.listen("phone", dana, port, "-m", "1")
		route := strings.Replace(path, rig.Local(p.maker.core), rig.Local(p.other.core), 1) // real replicas share that address
		p.other.run(p.other.edited("callback", "Priority: psap-callback", "Route: "+route), "127.0.0.1", rig.Port(), p.other.core, "-s", "sip:dana@home.test")
		p.other.check(phone.Wait(rig.Patience))
		p.other.untilCounted(1, "pcscf_ordinary_requests_total", "terminating", "answered")
	})
}

func TestUpgradeKeepsCallbacks(t *testing.T) {
	t.Parallel()
	inBothDirections(t, func(_ *testing.T, p pair) {
		ecscf := p.maker.listen("ecscf", "127.0.0.1", p.maker.ecscf)
		p.start()
		alicePort := p.maker.phone("call", alice)
		bobPort := p.maker.phone("call", bob)
		temporary := ecscf.temporary(1)
		p.maker.untilShared("mappings", 2)

		// A callback would arrive even if the mapping had lost who the caller is.
		p.other.contains(p.other.cli("lookup", "--admin", rig.Local(p.other.admin), "--format", "json", "tel:+447700900001"), aliceIMSI, "00100000000001")
		p.other.contains(p.other.cli("lookup", "--admin", rig.Local(p.other.admin), "--format", "json", temporary), bobIMSI, "00100000000002")
		p.other.callBack("tel:+447700900001", alice, alicePort)
		p.other.callBack(temporary, bob, bobPort)
		p.other.wantSessions(0)
	})
}

func TestUpgradeKeepsTheSampleConfiguration(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	for _, release := range releases(t) {
		s.cli("check", "--config", filepath.Join(release.Source, "deploy", "pcscf.yaml"))
	}
}
