package pcrf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"

	"github.com/pcscf/pcscf/internal/config/yamlfile"
	"github.com/pcscf/pcscf/internal/ims/identity"
)

// Directory says who holds which address.
type Directory map[identity.Phone]identity.Subscriber

// Derive makes up a subscriber of the test network 999-70 from an address.
// 127.0.0.11 has IMSI 999702130706443 and the number +9992130706443.
func Derive(addr netip.Addr) identity.Subscriber {
	b := identity.PhoneAt(addr).Bytes()
	n := binary.BigEndian.Uint32(b[12:]) ^ binary.BigEndian.Uint32(b[4:]) ^ binary.BigEndian.Uint32(b[:])
	digits := fmt.Sprintf("%010d", n)
	if addr == netip.AddrFrom4([4]byte{127, 0, 0, 1}) { // the SIM of pcscf call, which calls from there
		return identity.Subscriber{IMSI: "999700000000001", IMEI: "00100000000001", MSISDN: identity.MSISDN("999" + digits)}
	}
	return identity.Subscriber{IMSI: identity.IMSI("99970" + digits), IMEI: identity.IMEI("0010" + digits), MSISDN: identity.MSISDN("999" + digits)}
}

type address struct{ netip.Addr }

func (a *address) UnmarshalText(text []byte) (err error) {
	a.Addr, err = netip.ParseAddr(string(text))
	if err != nil {
		return errors.New("write an IP address; an IPv6 one stands for its /64")
	}
	return nil
}

// ReadDirectory reads a subscribers file; docs/lab.md shows one.
func ReadDirectory(path string) (Directory, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("reading the subscribers: %w", err)
	}
	var content struct {
		Subscribers []struct {
			Address address         `yaml:"address"`
			IMSI    identity.IMSI   `yaml:"imsi"`
			NAI     identity.NAI    `yaml:"nai"`
			IMEI    identity.IMEI   `yaml:"imei"`
			MSISDN  identity.MSISDN `yaml:"msisdn"`
		} `yaml:"subscribers"`
	}
	file, directory := yamlfile.Read(path, data, &content), Directory{}
	for i, s := range content.Subscribers {
		key, phone := fmt.Sprintf("subscribers[%d].address", i), identity.PhoneAt(s.Address.Addr)
		if _, taken := directory[phone]; !s.Address.IsValid() {
			file.Report(key, "missing; give the phone's IP address")
		} else if taken {
			file.Report(key, "%s already has a subscriber; keep one", phone)
		}
		directory[phone] = identity.Subscriber{IMSI: s.IMSI, IMEI: s.IMEI, MSISDN: s.MSISDN, NAI: s.NAI}
	}
	return directory, file.Err()
}
