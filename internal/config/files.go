package config

import (
	"crypto/sha256"
	"crypto/tls"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/pcscf/pcscf/internal/config/yamlfile"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// ReadFile returns the content of a configuration file, or nothing if path is empty.
func ReadFile(path string) ([]byte, error) {
	if path == "" {
		return nil, nil
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("reading the configuration: %w", err)
	}
	defer file.Close()
	const limit = 4 << 20
	data, err := io.ReadAll(io.LimitReader(file, limit+1))
	switch {
	case err != nil:
		return nil, fmt.Errorf("reading the configuration: %w", err)
	case len(data) > limit:
		return nil, fmt.Errorf("%s: over 4 MiB, which no configuration is; check the path", path)
	}
	return data, nil
}

// Digest tells one content of a configuration file from another. It is the start of what sha256sum prints.
type Digest string

const digestLength = 12

// DigestOf returns that of a file's content.
func DigestOf(text []byte) Digest {
	return Digest(fmt.Sprintf("%x", sha256.Sum256(text))[:digestLength])
}

// ParseDigest also takes a whole line of sha256sum.
func ParseDigest(text string) (Digest, error) {
	sum, _, _ := strings.Cut(strings.ToLower(strings.TrimSpace(text)), " ")
	if len(sum) < digestLength || strings.Trim(sum, "0123456789abcdef") != "" {
		return "", fmt.Errorf("%.80q is no digest; give at least the first %d digits of the file's sha256sum", text, digestLength)
	}
	return Digest(sum[:digestLength]), nil
}

// inputs returns the keys that name a file to read.
func (c *Config) inputs() []*string {
	return []*string{
		&c.Access.TLS.CA, &c.Access.TLS.Cert, &c.Access.TLS.Key, &c.Core.TLS.CA, &c.Core.TLS.Cert, &c.Core.TLS.Key,
		&c.Rx.TLS.CA, &c.Rx.TLS.Cert, &c.Rx.TLS.Key, &c.Redis.TLS.CA, &c.Redis.TLS.Cert, &c.Redis.TLS.Key,
		&c.N5.TLS.CA, &c.N5.TLS.Cert, &c.N5.TLS.Key, &c.PSAP.Cells, &c.PSAP.Areas,
		&c.Location.TLS.CA, &c.Location.TLS.Cert, &c.Location.TLS.Key, &c.Location.Cells,
	}
}

// Files returns the files that were read along with the configuration.
func (c *Config) Files() (paths []string) {
	for _, path := range c.inputs() {
		if *path != "" {
			paths = append(paths, *path)
		}
	}
	return paths
}

// anchorPaths makes relative paths start from the configuration file.
func (c *Config) anchorPaths(configFile string) {
	for _, path := range append(c.inputs(), &c.Records.Path, &c.Node.FallbackPath) {
		if *path != "" && *path != "-" && !filepath.IsAbs(*path) {
			*path = filepath.Join(filepath.Dir(configFile), *path)
		}
	}
}

func (c *Config) load(file *yamlfile.File) {
	for _, t := range []struct {
		key  string
		into **tls.Config
		load func() (*tls.Config, error)
	}{
		{"access.tls", &c.Loaded.SIP[transport.Access], c.Access.TLS.Load}, {"core.tls", &c.Loaded.SIP[transport.Core], c.Core.TLS.Load},
		{"rx.tls", &c.Loaded.Rx, c.Rx.TLS.Load}, {"n5.tls", &c.Loaded.N5, c.N5.TLS.Load}, {"redis.tls", &c.Loaded.Redis, c.Redis.TLS.Load},
		{"location.tls", &c.Loaded.Location, c.Location.TLS.Load},
	} {
		var err error
		*t.into, err = t.load()
		if err != nil {
			file.Report(t.key, "%v", err)
		}
	}
}
