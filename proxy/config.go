package proxy

import (
	"cmp"
	"os"

	"github.com/pcscf/pcscf/internal/config"
)

// Config is a configuration that has passed every check.
type Config struct {
	values   *config.Config
	text     []byte // of the file that gave them
	warnings []string
	source   source
	files    fileStates // when they were read
	rejected rejection  // set if text is the copy in node.fallback_path
}

// source is where a configuration is read from again.
type source struct {
	name    string
	path    string // empty if it is yaml
	yaml    []byte
	environ []string
}

func (s source) read() ([]byte, error) {
	if s.path == "" {
		return s.yaml, nil
	}
	return config.ReadFile(s.path)
}

func (s source) load() (*Config, error) {
	before, _ := os.Stat(s.path)
	data, err := s.read()
	if err != nil {
		return nil, err
	}
	c, err := s.parse(data)
	if err != nil {
		c, err = s.fallBack(data, err)
	}
	if err != nil {
		return nil, err
	}
	if before != nil && !before.Mode().IsRegular() { // a pipe can be read only once
		s.path, s.yaml, before = "", data, nil
	}
	c.source, c.files = s, statesOf(c.values.Files())
	c.files[s.path] = before
	return c, nil
}

func (s source) parse(text []byte) (*Config, error) {
	values, warnings, err := config.Parse(s.name, text, s.environ)
	return &Config{values: values, text: text, warnings: warnings}, err
}

// LoadConfig reads a YAML file, then the PCSCF_SECTION_KEY variables of the
// environment. With an empty path there are only the variables. A proxy that is
// started with the result follows changes to the file.
func LoadConfig(path string) (*Config, error) {
	return source{name: cmp.Or(path, "environment"), path: path, environ: os.Environ()}.load()
}

// ParseConfig is LoadConfig for YAML in memory. The error has a line for each
// mistake, which starts with name and gives the key, its line and the remedy.
func ParseConfig(name string, yaml []byte, environ []string) (*Config, error) {
	return source{name: name, yaml: yaml, environ: environ}.load()
}

// Warnings lists what the configuration allows but an operator may not intend.
func (c *Config) Warnings() []string { return c.warnings }
