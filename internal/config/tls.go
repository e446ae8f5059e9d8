package config

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
)

// TLS names PEM files.
type TLS struct {
	CA   string `yaml:"ca"`
	Cert string `yaml:"cert"`
	Key  string `yaml:"key"`
}

// ListenerTLS is TLS for a side on which the node is also a server.
type ListenerTLS struct {
	CA                string `yaml:"ca"`
	Cert              string `yaml:"cert"`
	Key               string `yaml:"key"`
	RequireClientCert bool   `yaml:"require_client_cert"`
}

// Load returns settings for either end of a connection.
func (t ListenerTLS) Load() (*tls.Config, error) {
	config, err := TLS{t.CA, t.Cert, t.Key}.Load()
	switch {
	case err != nil:
		return nil, err
	case t.RequireClientCert && t.CA == "":
		return nil, errors.New("require_client_cert needs the ca that signs those certificates")
	case !t.RequireClientCert && t.CA != "":
		config.ClientAuth = tls.VerifyClientCertIfGiven
	}
	return config, nil
}

// Load returns settings for either end of a connection. With a CA, the other end must show a certificate of it.
func (t TLS) Load() (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if t.CA != "" {
		pem, err := os.ReadFile(t.CA)
		if err != nil {
			return nil, fmt.Errorf("ca: %w; give a readable PEM file", err)
		}
		pool := x509.NewCertPool()
		if !pool.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("ca: %s holds no certificate; give a PEM file", t.CA)
		}
		config.RootCAs, config.ClientCAs, config.ClientAuth = pool, pool, tls.RequireAndVerifyClientCert
	}
	if (t.Cert == "") != (t.Key == "") {
		return nil, errors.New("cert and key go together; give both or neither")
	}
	if t.Cert != "" {
		pair, err := tls.LoadX509KeyPair(t.Cert, t.Key)
		if err != nil {
			return nil, fmt.Errorf("cert and key: %w; give a PEM certificate and its key", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}
