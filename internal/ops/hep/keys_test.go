package hep

import (
	"bytes"
	"strings"
	"testing"
)

// In these, each § is a byte of a secret.
var secrets = map[string]string{
	"quoted":            "WWW-Authenticate: Digest realm=\"r\",nonce=\"n\",ck=\"§§§§\",ik=\"§§§§\"\r\nTo: <sip:a@b>\r\n",
	"unquoted":          "proxy-authenticate : Digest CK = §§§§, Ik=§§§§\r\n",
	"first":             "WWW-Authenticate:ck=§§\r\n",
	"folded":            "WWW-Authenticate: Digest realm=\"r\",\r\n ck\r\n\t=\r\n \"§§\r\n §§\",\r\n\tik=§§\r\nSubject: ck=kept\r\n",
	"bare line ends":    "SIP/2.0 401 x\nWWW-Authenticate: Digest\n ck=§§\rWWW-Authenticate: Digest ik=§§",
	"nonce ends in ck=": "WWW-Authenticate: Digest nonce=\"a/ck=\",stack=1,ck=\"§§\"\r\n",
	"unclosed quote":    "WWW-Authenticate: Digest realm=\"r,ck=\"§§§\r\nVia: kept\r\n",
	"credentials":       "Authorization: Digest username=\"u\",response=\"§§\",auts=\"§§\"\r\nProxy-Authorization: Digest response=§§\r\n",
	"empty response":    "Authorization: Digest response=\"\",nonce=\"\"\r\n",
	"SDES":              "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:§§§|2^20|1:4;INLINE:§§ FEC_KEY=inline:§§\r\na=sendrecv\r\n",
	"MIKEY":             "a=key-mgmt:mikey §§§§\r\n",
	"ICE":               "a=ice-ufrag:kept\na=ice-pwd:§§§§\n",
	"k line":            "k=clear:§§§§\r\nk=base64:§§\r\nk=§§\r\nk: path\r\n",
}

func TestKeysAreOverwritten(t *testing.T) {
	for name, pattern := range secrets {
		src := []byte(strings.ReplaceAll(pattern, "§", "7"))
		dst := bytes.Clone(src)
		removeKeys(dst, src)
		if string(dst) != strings.ReplaceAll(pattern, "§", "X") {
			t.Errorf("%s: got %q", name, dst)
		}
	}
}

func TestDecoyHidesNoKey(t *testing.T) {
	src := []byte(`WWW-Authenticate: Digest realm="a ck=", ck="777", opaque="\" ik=", ik="7\"77"`)
	dst := bytes.Clone(src)
	if removeKeys(dst, src); bytes.Contains(dst, []byte("7")) {
		t.Errorf("got %s", dst)
	}
}

func FuzzKeyRemovalOnlyFills(f *testing.F) {
	for _, pattern := range secrets {
		f.Add([]byte(pattern))
	}
	f.Fuzz(func(t *testing.T, src []byte) {
		dst := bytes.Clone(src)
		removeKeys(dst, src)
		for i := range src {
			if dst[i] != src[i] && (dst[i] != filler || src[i] == '\r' || src[i] == '\n') {
				t.Fatalf("%q became %q", src, dst)
			}
		}
	})
}
