package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestUsualSlipsAreToldTheirRemedy(t *testing.T) {
	const head = "core: {ecscf: \"sip:127.0.0.1:5070\"}\n"
	for text, want := range map[string]string{
		head + "node:\n  secret: ${PCSCF_NODE_SECRET_VALUE}\n": "node.secret HOLDS A VARIABLE'S NAME, NOT A SECRET: the node does not expand ${...}; remove the key from the file, and set PCSCF_NODE_SECRET",
		head + "admin:\n  token: $ADMIN_TOKEN_OF_THE_NODE\n":   "set PCSCF_ADMIN_TOKEN",
		head + "rx.timeout: 300ms\n":                           "line 2: rx.timeout: write a section and its key apart, as rx: {timeout: VALUE}",
		"core:\n  ecscf: [sip:[::1]:5070]\n":                   "line 2: put the value that holds an IPv6 address in quotes",
		head + "rx:\n\u00a0 timeout: 1s\n":                     "line 3: this line has a no-break space",
		head + "rx:\n  timeout:\u00a01s\n":                     "this line has a no-break space",
		head + "records: {keep: 3m}\n":                         "write at least an hour",
	} {
		if _, warnings, err := Parse("f", []byte(text), nil); !strings.Contains(fmt.Sprint(warnings, err), want) {
			t.Errorf("%q: got %q, %v", text, warnings, err)
		}
	}
}
