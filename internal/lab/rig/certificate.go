package rig

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"math/big"
	"net"
	"time"
)

// Certificate writes a self-signed certificate for a name and for loopback, and returns its files. It panics if it cannot.
func (r *Rig) Certificate(name string) (cert, key string) {
	private := must(rsa.GenerateKey(rand.Reader, 2048))
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, IPAddresses: []net.IP{{127, 0, 0, 1}},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true,
	}
	write := func(file, kind string, der []byte) string {
		return must(r.Write(file, string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))))
	}
	return write(name+".crt", "CERTIFICATE", must(x509.CreateCertificate(rand.Reader, template, template, &private.PublicKey, private))),
		write(name+".key", "PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(private)))
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
