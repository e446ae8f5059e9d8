// Package diameter is the base protocol of RFC 6733 over go-diameter's codec:
// what the Rx client and the lab PCRF both need.
package diameter

import (
	"encoding/binary"
	"iter"
	"net/netip"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"
	"github.com/fiorix/go-diameter/v4/diam/datatype"
	"github.com/fiorix/go-diameter/v4/diam/dict"
)

// AVP is an attribute-value pair.
type AVP = *diam.AVP

// Attribute names an AVP: vendor, code and the flags it is sent with. A code
// alone is ambiguous; 458 is both User-Equipment-Info and Reservation-Priority.
type Attribute uint64

const (
	mandatory Attribute = 1 << 31
	tgpp      Attribute = Vendor3GPP << 32
	etsi      Attribute = VendorETSI << 32
)

func (a Attribute) code() uint32   { return uint32(a & (mandatory - 1)) }
func (a Attribute) vendor() uint32 { return uint32(a >> 32) }

// is ignores the M bit, on which dictionaries disagree.
func (a Attribute) is(v AVP) bool { return v.Code == a.code() && v.VendorID == a.vendor() }

func (a Attribute) with(data datatype.Type) AVP {
	var flags uint8
	if a&mandatory != 0 {
		flags |= avp.Mbit
	}
	if a.vendor() != 0 {
		flags |= avp.Vbit
	}
	return diam.NewAVP(a.code(), flags, a.vendor(), data)
}

// Uint32 returns the AVP with an Unsigned32 or Enumerated value.
func (a Attribute) Uint32(v uint32) AVP { return a.with(datatype.Unsigned32(v)) }

// Text returns the AVP with a value of any of the string types.
func (a Attribute) Text(v string) AVP { return a.with(datatype.OctetString(v)) }

// Address returns the AVP with a value of the Address type.
func (a Attribute) Address(v netip.Addr) AVP { return a.with(datatype.Address(v.AsSlice())) }

// Group returns the AVP with a Grouped value.
func (a Attribute) Group(members ...AVP) AVP { return a.with(&diam.GroupedAVP{AVP: members}) }

// AVPs is one level of a message or group. Its readers go by the bytes on the
// wire, so that a gap or a mistake in the dictionary changes nothing.
type AVPs []AVP

// Find returns the first such AVP, or nil.
func (l AVPs) Find(a Attribute) AVP {
	for _, v := range l {
		if a.is(v) {
			return v
		}
	}
	return nil
}

// Text returns the bytes of an AVP, or "".
func (l AVPs) Text(a Attribute) string {
	if v := l.Find(a); v != nil {
		return string(v.Data.Serialize())
	}
	return ""
}

// Texts yields the bytes of each such AVP.
func (l AVPs) Texts(a Attribute) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, v := range l {
			if a.is(v) && !yield(string(v.Data.Serialize())) {
				return
			}
		}
	}
}

// Uint32 returns the value of a 32-bit AVP.
func (l AVPs) Uint32(a Attribute) (uint32, bool) {
	if v := l.Find(a); v != nil {
		return uint32Of(v)
	}
	return 0, false
}

// Has reports whether any such 32-bit AVP has the value.
func (l AVPs) Has(a Attribute, value uint32) bool {
	for _, v := range l {
		if a.is(v) {
			if n, ok := uint32Of(v); ok && n == value {
				return true
			}
		}
	}
	return false
}

func uint32Of(v AVP) (uint32, bool) {
	if v.Data.Len() != 4 {
		return 0, false
	}
	return binary.BigEndian.Uint32(v.Data.Serialize()), true
}

// Group returns the members of the first such AVP.
func (l AVPs) Group(a Attribute) AVPs {
	for members := range l.Groups(a) {
		return members
	}
	return nil
}

// Groups yields the members of each such AVP.
func (l AVPs) Groups(a Attribute) iter.Seq[AVPs] {
	return func(yield func(AVPs) bool) {
		for _, v := range l {
			if a.is(v) && !yield(members(v)) {
				return
			}
		}
	}
}

func members(v AVP) AVPs {
	if group, ok := v.Data.(*diam.GroupedAVP); ok {
		return group.AVP
	}
	list, _ := decodeAVPs(v.Data.Serialize(), RxApplication)
	return list
}

// appendTo gives the library's bytes. That would first serialise each group and each value into memory of its own.
func (l AVPs) appendTo(b []byte) []byte {
	for _, v := range l {
		start := len(b)
		b = append(binary.BigEndian.AppendUint32(b, v.Code), 0, 0, 0, 0)
		if v.Flags&avp.Vbit != 0 {
			b = binary.BigEndian.AppendUint32(b, v.VendorID)
		}
		switch data := v.Data.(type) {
		case *diam.GroupedAVP:
			b = AVPs(data.AVP).appendTo(b)
		case datatype.OctetString:
			b = append(b, data...)
		case datatype.Unsigned32:
			b = binary.BigEndian.AppendUint32(b, uint32(data))
		default:
			b = append(b, data.Serialize()...)
		}
		length := len(b) - start
		binary.BigEndian.PutUint32(b[start+4:], uint32(v.Flags)<<24|uint32(length))
		b = append(b, make([]byte, -length&3)...)
	}
	return b
}

// decodeAVPs decodes as far as the lengths hold. bad is the AVP at which they did not.
func decodeAVPs(b []byte, application uint32) (list AVPs, bad AVP) {
	list = make(AVPs, 0, 12)
	for len(b) > 0 {
		// A value that does not fit its dictionary type comes back as raw bytes.
		v, _ := diam.DecodeAVP(b, application, dict.Default)
		if v.Data == nil {
			return list, diam.NewAVP(v.Code, v.Flags&^avp.Vbit, 0, datatype.OctetString(""))
		}
		list = append(list, v)
		b = b[min(len(b), (v.Length+3)&^3):]
	}
	return list, nil
}

// unsupported returns an AVP that has the M bit and is in no dictionary, or nil.
func (l AVPs) unsupported() AVP {
	// Rx borrows AVPs from NASREQ, credit control and Gx (TS 29.214 5.4).
	applications := [...]uint32{RxApplication, 1, 4, 16777238}
next:
	for _, v := range l {
		if _, raw := v.Data.(datatype.Unknown); !raw || v.Flags&avp.Mbit == 0 {
			continue
		}
		for _, application := range applications {
			if _, err := dict.Default.FindAVPByCode(application, v.Code, v.VendorID); err == nil {
				continue next
			}
		}
		return v
	}
	return nil
}
