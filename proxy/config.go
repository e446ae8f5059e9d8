package proxy

import (
	"fmt"
	"io"
	"os"

	"github.com/pcscf/pcscf/internal/config"
)

// Config is a configuration that has passed every check.
type Config struct {
	values   *config.Config
	warnings []string
}

// LoadConfig reads a YAML file, then the PCSCF_SECTION_KEY variables of the
// environment. With an empty path there are only the variables.
func LoadConfig(path string) (*Config, error) {
	if path == "" {
		return ParseConfig("environment", nil, os.Environ())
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
	return ParseConfig(path, data, os.Environ())
}

// ParseConfig is LoadConfig for YAML in memory. The error has a line for each
// mistake, which starts with name and gives the key, its line and the remedy.
func ParseConfig(name string, yaml []byte, environ []string) (*Config, error) {
	values, warnings, err := config.Parse(name, yaml, environ)
	if err != nil {
		return nil, err
	}
	return &Config{values, warnings}, nil
}

// Warnings lists what the configuration allows but an operator may not intend.
func (c *Config) Warnings() []string { return c.warnings }
