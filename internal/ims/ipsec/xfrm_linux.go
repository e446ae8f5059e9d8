package ipsec

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pcscf/pcscf/internal/ims/secagree"
)

// reqID marks the states and policies of this program. Their selectors tell them apart.
const reqID = 0x50435346

type xfrm struct {
	*netlink.Handle
	leftovers []Leftover
}

// OpenKernel checks that the kernel can carry each suite, and removes the broken
// associations that an earlier run has left. listens tells this node's ports from another's on the same host.
func OpenKernel(suites []secagree.Suite, listens func(netip.AddrPort) bool) (Kernel, error) {
	handle, err := netlink.NewHandle(unix.NETLINK_XFRM)
	if err != nil {
		return nil, explain(err)
	}
	x := &xfrm{Handle: handle}
	err = errors.Join(x.SetSocketTimeout(5*time.Second), x.sortOut(listens))
	for i := 0; err == nil && i < len(suites); i++ {
		loopback := netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), 1)
		probe := channel{from: loopback, to: loopback, spi: 0x10000 + rand.Uint32N(1<<24)}.state(suites[i], secagree.Keys{}, time.Second)
		err = x.XfrmStateAdd(probe)
		if err == nil {
			err = x.XfrmStateDel(probe)
		} else if errors.Is(err, unix.ENOSYS) || errors.Is(err, unix.ENOENT) && i > 0 {
			x.Close()
			return nil, fmt.Errorf("this kernel has no ESP with %s and %s: load esp4 and those algorithms on the host, or narrow ipsec.integrity and ipsec.encryption", suites[i].Integrity, suites[i].Encryption)
		}
	}
	if err != nil {
		x.Close()
		return nil, explain(err)
	}
	return x, nil
}

func explain(err error) error {
	switch {
	case errors.Is(err, unix.EPERM):
		return errors.New("IPsec needs the capability CAP_NET_ADMIN: grant it, or turn ipsec.enabled off")
	case errors.Is(err, unix.EPROTONOSUPPORT), errors.Is(err, unix.ENOENT), errors.Is(err, unix.EOPNOTSUPP):
		return errors.New("this kernel has no ESP: load it on the host with `modprobe -a xfrm_user esp4 esp6`, or turn ipsec.enabled off")
	}
	return fmt.Errorf("setting up IPsec: %w", err)
}

// channel is one direction between two ports. Its SPI was chosen by the receiver.
type channel struct {
	from, to netip.AddrPort
	spi      uint32
	dir      netlink.Dir
}

func channels(a Association) [4]channel {
	phoneClient, phoneServer := netip.AddrPortFrom(a.Remote, a.Phone.PortClient), netip.AddrPortFrom(a.Remote, a.Phone.PortServer)
	nodeClient, nodeServer := netip.AddrPortFrom(a.Local, a.Node.PortClient), netip.AddrPortFrom(a.Local, a.Node.PortServer)
	return [...]channel{
		{phoneClient, nodeServer, a.Node.SPIServer, netlink.XFRM_DIR_IN},
		{nodeServer, phoneClient, a.Phone.SPIClient, netlink.XFRM_DIR_OUT},
		{nodeClient, phoneServer, a.Phone.SPIServer, netlink.XFRM_DIR_OUT},
		{phoneServer, nodeClient, a.Node.SPIClient, netlink.XFRM_DIR_IN},
	}
}

// policy names no protocol, so that it holds for UDP and TCP.
func (c channel) policy() *netlink.XfrmPolicy {
	host := func(a netip.AddrPort) *net.IPNet {
		return &net.IPNet{IP: a.Addr().AsSlice(), Mask: net.CIDRMask(a.Addr().BitLen(), a.Addr().BitLen())}
	}
	p := &netlink.XfrmPolicy{Src: host(c.from), Dst: host(c.to), SrcPort: int(c.from.Port()), DstPort: int(c.to.Port()), Dir: c.dir}
	p.Tmpls = []netlink.XfrmPolicyTmpl{{Src: p.Src.IP, Dst: p.Dst.IP, Proto: netlink.XFRM_PROTO_ESP, Mode: netlink.XFRM_MODE_TRANSPORT, Reqid: reqID}}
	return p
}

var (
	integrityNames  = map[secagree.Integrity]string{secagree.HMACSHA1: "hmac(sha1)", secagree.HMACMD5: "hmac(md5)"}
	encryptionNames = map[secagree.Encryption]string{secagree.AESCBC: "cbc(aes)", secagree.Null: "ecb(cipher_null)"}
)

const gcm, gmac = "rfc4106(gcm(aes))", "rfc4543(gcm(aes))"

func (c channel) state(suite secagree.Suite, keys secagree.Keys, lifetime time.Duration) *netlink.XfrmState {
	integrity, encryption := keys.For(suite)
	selector := c.policy()
	s := &netlink.XfrmState{
		Src: selector.Src.IP, Dst: selector.Dst.IP, Selector: selector, Spi: int(c.spi), Reqid: reqID,
		Proto: netlink.XFRM_PROTO_ESP, Mode: netlink.XFRM_MODE_TRANSPORT, ReplayWindow: 32,
		Limits: netlink.XfrmStateLimits{TimeHard: uint64(lifetime.Seconds())},
	}
	switch {
	case suite.Encryption == secagree.AESGCM:
		s.Aead = &netlink.XfrmStateAlgo{Name: gcm, Key: encryption, ICVLen: 128}
	case suite.Integrity == secagree.AESGMAC:
		s.Aead = &netlink.XfrmStateAlgo{Name: gmac, Key: integrity, ICVLen: 128}
	default:
		s.Auth = &netlink.XfrmStateAlgo{Name: integrityNames[suite.Integrity], Key: integrity, TruncateLen: 96}
		s.Crypt = &netlink.XfrmStateAlgo{Name: encryptionNames[suite.Encryption], Key: encryption}
	}
	return s
}

func suiteOf(s *netlink.XfrmState) (suite secagree.Suite) {
	switch {
	case s.Aead != nil && s.Aead.Name == gcm:
		return secagree.Suite{Integrity: secagree.Implied, Encryption: secagree.AESGCM}
	case s.Aead != nil:
		return secagree.Suite{Integrity: secagree.AESGMAC, Encryption: secagree.Null}
	}
	for integrity, name := range integrityNames {
		if s.Auth != nil && s.Auth.Name == name {
			suite.Integrity = integrity
		}
	}
	for encryption, name := range encryptionNames {
		if s.Crypt != nil && s.Crypt.Name == name {
			suite.Encryption = encryption
		}
	}
	return suite
}

func (x *xfrm) Install(a Association, keys secagree.Keys, lifetime time.Duration) error {
	for _, c := range channels(a) {
		if err := x.XfrmStateAdd(c.state(a.Suite, keys, lifetime)); err != nil {
			return fmt.Errorf("adding an ESP state: %w", err)
		}
		if err := x.XfrmPolicyUpdate(c.policy()); err != nil {
			return fmt.Errorf("adding an ESP policy: %w", err)
		}
	}
	return nil
}

// Prolong needs no keys: an update leaves a state's own as they are.
func (x *xfrm) Prolong(a Association, lifetime time.Duration) (err error) {
	for _, c := range channels(a) {
		err = errors.Join(err, x.XfrmStateUpdate(c.state(a.Suite, secagree.Keys{}, lifetime)))
	}
	return err
}

func (x *xfrm) Leftovers() []Leftover {
	all := x.leftovers
	x.leftovers = nil
	return all
}

// Remove also clears up after an Install that failed half way.
func (x *xfrm) Remove(a Association) (failure error) {
	for _, c := range channels(a) {
		for _, err := range [...]error{x.XfrmPolicyDel(c.policy()), x.XfrmStateDel(c.state(a.Suite, secagree.Keys{}, 0))} {
			if !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ESRCH) {
				failure = errors.Join(failure, err)
			}
		}
	}
	return failure
}
