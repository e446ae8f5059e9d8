//go:build peers

package test

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

// The sector is the cell of pcscf call, and lies in the samples' northern area.
const radioPlan = "Site,MCC,MNC,TAC,eNodeB ID,Local cell ID,Latitude,Longitude,Range,Azimuth\nHill,1,1,1,1,1,48.5,16.4,3000,90\nFar,1,1,1,2,1,40,10,3000,\n"

// xpath asks libxml2, which minds well-formedness and namespaces as Kamailio does not.
func (s *site) xpath(file string, steps ...string) string {
	s.t.Helper()
	namespaces := map[string]string{
		"held": "urn:ietf:params:xml:ns:geopriv:held", "pidf": "urn:ietf:params:xml:ns:pidf", "gp": "urn:ietf:params:xml:ns:pidf:geopriv10",
		"gml": "http://www.opengis.net/gml", "gs": "http://www.opengis.net/pidflo/1.0",
	}
	path := regexp.MustCompile(`\w+:[\w-]+`).ReplaceAllStringFunc(strings.Join(steps, "/"), func(step string) string {
		prefix, name, _ := strings.Cut(step, ":")
		return fmt.Sprintf("*[namespace-uri()=%q and local-name()=%q]", namespaces[prefix], name)
	})
	out, err := exec.Command("xmllint", "--nonet", "--xpath", "string(/"+path+")", file).CombinedOutput()
	if err != nil {
		s.t.Fatalf("xmllint: %v\n%s", err, out)
	}
	return strings.TrimSpace(string(out))
}

func TestKamailioFetchesTheLocationThroughAnotherReplica(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.startRedis()
	s.startPCRF()
	cert, key := s.Certificate("lis.test")
	served := rig.Local(rig.Port())
	settings := []string{
		"LOCATION_CELLS=" + must(s.Write("plan.csv", radioPlan)), "LOCATION_URL=https://" + served, "LOCATION_TEST_PHONES=" + alice,
		"LOCATION_TLS_CERT=" + cert, "LOCATION_TLS_KEY=" + key, "LOCATION_TLS_CA=" + cert, "LOCATION_TLS_REQUIRE_CLIENT_CERT=true",
	}
	s.join(append(settings, "LOCATION_LISTEN=127.0.0.1:0")...)
	other := s.replica()
	other.join(append(settings, "LOCATION_LISTEN="+served)...)
	script := strings.NewReplacer("PORT", strconv.Itoa(s.ecscf), "CERTIFICATE", cert, "KEY", key).Replace(read(t, "kamailio/psap.cfg"))
	psap := s.serve("psap", "Listening on", "kamailio", "-f", must(s.Write("psap.cfg", script)), "-DD", "-E", "-Y", s.Dir, "-w", s.Dir)
	s.until("the PSAP listens", func() bool { return psap.Bound("udp", s.ecscf) })

	call := []string{"--source", alice, "--position", "48.501,16.402", "--fetch-location", "--location-ca", cert}
	s.wantIn(s.testCall(0, append(call, "--location-cert", cert, "--location-key", key)...), "Location      phone 48.501000,16.402000, phone-cell 48.")
	fetched, err := psap.Await(`(?s)dereferenced 202 .*?(<\?xml.*?) the end`)
	s.check(err)
	file := must(s.Write("fetched.xml", fetched[1]))
	const tuple, info = "held:locationResponse/pidf:presence/pidf:tuple", "pidf:status/gp:geopriv/gp:location-info"
	for want, steps := range map[string][]string{
		"48.501 16.402": {tuple + "[1]", info, "gml:Point/gml:pos"},
		"48.5 16.4":     {tuple + "[2]", info, "gs:ArcBand/gml:pos"},
		"30":            {tuple + "[2]", info, "gs:ArcBand/gs:startAngle"},
		"Cell":          {tuple + "[2]", "pidf:status/gp:geopriv/gp:method"},
	} {
		if got := s.xpath(file, steps...); got != want {
			t.Errorf("%s is %q, not %q", steps, got, want)
		}
	}
	s.wantIn(s.testCall(10, call...), "no-location")
	other.untilCounted(3, "pcscf_location_requests_total", "located")
}

func TestFilesAreCheckedAndDrawn(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	areas := must(filepath.Abs("../deploy/psap/areas.geojson"))
	must(s.Write("plan.csv", radioPlan))
	file := must(s.Write("pcscf.yaml", fmt.Sprintf("psap: {default: 'sip:psap@127.0.0.2', gateway: 'sip:127.0.0.2', areas: %q}\nlocation: {cells: plan.csv}\n", areas)))
	s.contains(s.cli("check", "-c", file), "psap.areas: 3 areas, from latitude", "location.cells: 2 sites", `columns ignored: ["Site"]`, "covers: 1\n    plan.csv line 3")
	picture := filepath.Join(s.Dir, "map.svg")
	s.contains(s.cli("route", "-c", file, "--cell", "001-01,1,257", "--map", picture), "sip:psap@north.example.org", "plan.csv line 2")
	s.contains(s.shell("xmllint --nonet "+picture), "<svg", "sip:psap@north.example.org")
}
