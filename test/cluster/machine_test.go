//go:build cluster

package cluster

import (
	"crypto/tls"
	"path/filepath"
	"testing"
)

const machine = "203.0.113.2"

// TestMachine runs what is not for Kubernetes, in a Debian 12 guest of its own.
func TestMachine(t *testing.T) {
	share := filepath.Join(labDir, "share", "checkout")
	write(share+"/go.mod", read("go.mod"))
	run(t, "cp", "-R", "Dockerfile", ".dockerignore", "go.sum", "deploy", filepath.Join(labDir, "bin", "pcscf"), share)
	run(t, "start-guest", "machine", machine)
	defer func() { _, _ = try("", "in-guest", machine, "systemctl poweroff --force") }() // it gives no answer
	t.Run("systemd", testSystemd)
	t.Run("Docker", testDocker)
}

func onMachine(t *testing.T, script string) string {
	t.Helper()
	return run(t, "in-guest", machine, "cd /share/checkout\n"+script)
}

func testSystemd(t *testing.T) {
	const certify = `certify() { openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=$1 -keyout /etc/pcscf/tls.key -out /etc/pcscf/tls.crt 2>/dev/null; }` + "\n"
	serves := func(name string) {
		t.Helper()
		until(t, "the certificate "+name, func() bool {
			conn, err := tls.Dial("tcp", machine+":5061", &tls.Config{InsecureSkipVerify: true})
			return err == nil && conn.ConnectionState().PeerCertificates[0].Subject.CommonName == name && conn.Close() == nil
		})
	}
	onMachine(t, certify+`
		install pcscf /usr/local/bin/
		install -D -m 644 deploy/pcscf.yaml /etc/pcscf/pcscf.yaml
		install -m 644 deploy/systemd/pcscf.service /etc/systemd/system/
		certify first
		sed -i 's|"tcp://127.0.0.1:5060"]|"tls://`+machine+`:5061"]\n  tls: {cert: tls.crt, key: /run/credentials/pcscf.service/key}|' /etc/pcscf/pcscf.yaml
		mkdir /etc/systemd/system/pcscf.service.d
		printf '[Service]\nLoadCredential=key:/etc/pcscf/tls.key\n' >/etc/systemd/system/pcscf.service.d/tls.conf
		systemd-run -q --unit psap pcscf lab psap
		systemd-run -q --unit pcrf pcscf lab pcrf
		systemctl enable --now pcscf`)
	defer onMachine(t, "systemctl stop pcscf psap pcrf")
	serves("first")
	call := "pcscf call --call-back-through udp://127.0.0.1:5062 --json"
	wantIn(t, onMachine(t, call), `"called_back":true`)
	wantIn(t, onMachine(t, "stat -L -c 'mode %a' /var/lib/pcscf/calls.jsonl"), "mode 600")

	pid := onMachine(t, "systemctl show -P MainPID pcscf")
	wantIn(t, onMachine(t, "sed -i 's/ttl: 30m/ttl: 40m/' /etc/pcscf/pcscf.yaml; systemctl reload pcscf; pcscf status"), "reloaded")
	fails(t, "", "in-guest", machine, "sed -i s/ttl:/tll:/ /etc/pcscf/pcscf.yaml; systemctl reload pcscf")
	wantIn(t, onMachine(t, "journalctl -u pcscf; sed -i s/tll:/ttl:/ /etc/pcscf/pcscf.yaml; systemctl reload pcscf"), "callback.tll")
	if now := onMachine(t, "systemctl show -P MainPID pcscf"); now != pid {
		t.Errorf("the process %s has become %s", pid, now)
	}

	onMachine(t, `
		groupadd -f ssl-cert
		chgrp ssl-cert /etc/pcscf/tls.key
		chmod 640 /etc/pcscf/tls.key
		cp deploy/systemd/{tls,ipsec}.conf /etc/systemd/system/pcscf.service.d/
		sed -i 's|/run/credentials/pcscf.service/key|tls.key|' /etc/pcscf/pcscf.yaml
		systemctl daemon-reload
		systemctl restart pcscf`)
	serves("first")
	pid = onMachine(t, "systemctl show -P MainPID pcscf")
	onMachine(t, certify+"certify second; systemctl reload pcscf")
	serves("second")
	wantIn(t, onMachine(t, "systemctl show -P MainPID pcscf; "+call), pid, `"called_back":true`)
}

func testDocker(t *testing.T) {
	onMachine(t, `
		systemctl start docker
		for image in builder-v1.0.0 redis; do docker load -q -i /share/images/$image.tar; done`)
	t.Log("figure:", onMachine(t, "docker --version; docker-compose --version; systemctl --version | head -1"))
	wantIn(t, onMachine(t, `
		docker build --build-arg VERSION=v1.0.0 -t registry.example.org/pcscf:v1.0.0 .
		docker run --rm --read-only registry.example.org/pcscf:v1.0.0 demo`), "stories passed")

	// There are no images of Prometheus and Grafana here.
	wantIn(t, onMachine(t, "docker-compose -f deploy/compose/compose.yaml up --build -d pcscf; docker ps"), "pcscf-lab_pcscf_1")
	until(t, "the lab", func() bool {
		_, err := try("", "in-guest", machine, "curl -sf 127.0.0.1:8070/calls && curl -sf 192.0.2.10:8060/readyz")
		return err == nil
	})
	wantIn(t, onMachine(t, "/share/checkout/pcscf call --pcscf udp://192.0.2.10:5060 --anonymous; curl -s 127.0.0.1:8070/calls"), "urn:service:test.sos")
}
