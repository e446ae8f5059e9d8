package sim

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const (
	nodeDomain         = "pcscf.test"
	registrationExpiry = 2 * time.Minute
)

// config returns a node's configuration. Each reload reverses the E-CSCFs.
func (l *life) config() []byte {
	w, setup := l.w, l.w.setup
	var ecscfs, pcrfs, pcfs []string
	for _, e := range w.ecscfs[:setup.ECSCFs] {
		ecscfs = append(ecscfs, e.uri())
	}
	if l.reloads%2 == 1 {
		slices.Reverse(ecscfs)
	}
	for _, p := range w.pcrfs {
		if p.isPCF() {
			pcfs = append(pcfs, "http://"+p.host())
			continue
		}
		// Equals would share the load by a count, which depends on the order of requests at one instant.
		pcrfs = append(pcrfs, fmt.Sprintf("tcp://%s?priority=%d", p.host(), p.index))
	}
	var icscf, redis string
	if setup.Home {
		icscf = "sip:" + w.registrar.agent.listener().String()
	}
	if setup.Redis {
		redis = "redis://127.0.0.1"
	}
	return fmt.Appendf(nil, `
node: {domain: %s, secret: the secret of the simulator}
core: {trusted: %s, ecscf: [%s], icscf: [%s], timer_c: 181s}
dns: {refresh: %s}
home: {plmns: 001-01}
ipsec: {enabled: %t}
emergency: {anonymous: %t, registration_expiry: %s}
callback: {ttl: %s}
rx: {peers: %q, origin_host: %s}
n5: {pcfs: %q, url: "http://%s", ranges: %q}
redis: {url: %q}
records: {path: %q}
log: {level: error}
%s`, nodeDomain, trustedCore, strings.Join(ecscfs, ", "), icscf, dnsRefresh, setup.IPsec, setup.Anonymous, registrationExpiry, setup.CallbackTTL,
		strings.Join(pcrfs, ","), l.originHost(), strings.Join(pcfs, ","), l.originHost(), w.rangesOnN5(), redis, l.recordsPath(), w.commonConfig)
}

// rangesOnN5 lists each address that the PCF knows, if the nodes are to choose by pool.
func (w *world) rangesOnN5() string {
	if w.setup.Policy != BothByPool {
		return ""
	}
	ranges := []string{"192.0.2.0/24"} // so that it is never empty
	for _, step := range w.steps {
		if network := step.network(); step.Action == Attach && w.pcrfs[1].knows(network) {
			ranges = append(ranges, netip.PrefixFrom(network, min(network.BitLen(), 64)).String())
		}
	}
	slices.Sort(ranges)
	return strings.Join(slices.Compact(ranges), ",")
}

// accessSection writes the certificate that a TLS listener needs. No handshake ever uses it.
func (w *world) accessSection() string {
	hosts := []string{"127.0.0.1"}
	if w.setup.IPv6 {
		hosts = append(hosts, "[::1]")
	}
	var listeners []string
	for _, host := range hosts {
		listeners = append(listeners, fmt.Sprintf("udp://%s:%d,tcp://%[1]s:%[2]d", host, accessPort))
		if w.setup.TLS {
			listeners = append(listeners, fmt.Sprintf("tls://%s:%d", host, tlsPort))
		}
	}
	section := fmt.Sprintf("access:\n  listen: %q\n", strings.Join(listeners, ","))
	if !w.setup.TLS {
		return section
	}
	private, template := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), &x509.Certificate{NotAfter: time.Now().AddDate(1, 0, 0)}
	file := w.writeFile("tls.pem", slices.Concat(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: must(x509.CreateCertificate(rand.Reader, template, template, private.Public(), private))}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(private))}),
	))
	return section + fmt.Sprintf("  tls: {cert: %q, key: %[1]q}\n", file)
}

// psapSection writes the cell table, in which each area is a tracking area.
func (w *world) psapSection() string {
	if !w.setup.PSAPs {
		return ""
	}
	table := []byte("plmn,tac,psap\n")
	for area := range areas {
		table = fmt.Appendf(table, "001-01,%d,%s\n", area+1, w.ecscf(firstPSAP+area).uri())
	}
	return fmt.Sprintf("psap: {default: %q, cells: %q}\n", w.ecscf(defaultPSAP).uri(), w.writeFile("cells.csv", table))
}

func (w *world) writeFile(name string, data []byte) (path string) {
	path = filepath.Join(w.folder, name)
	return must(path, os.WriteFile(path, data, 0o600))
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
