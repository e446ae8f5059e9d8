package identity

import (
	"fmt"
	"testing"
)

func TestReadings(t *testing.T) {
	for _, c := range []struct {
		dialled Dialled
		country CountryCode
		want    string
	}{
		{Dialled{Digits: "+447700900001"}, "1", "[447700900001]"},
		{Dialled{Digits: "00447700900001"}, "", "[447700900001]"},
		{Dialled{Digits: "011447700900001"}, "1", "[447700900001]"},
		{Dialled{Digits: "07700900001"}, "44", "[447700900001]"},
		{Dialled{Digits: "07700900001"}, "", "[]"},
		{Dialled{Digits: "2025550100"}, "1", "[12025550100 2025550100]"},
		{Dialled{Digits: "12025550100"}, "1", "[12025550100 112025550100]"},
		{Dialled{Digits: "0612345678"}, "39", "[390612345678 39612345678]"},
		{Dialled{"07700900001", "+44"}, "43", "[447700900001]"},
		{Dialled{Digits: "000000000"}, "44", "[]"},
		{Dialled{Digits: "dana"}, "44", "[]"},
	} {
		if got := fmt.Sprint(c.dialled.Readings(c.country)); got != c.want {
			t.Errorf("%+v in %q is %s, want %s", c.dialled, c.country, got, c.want)
		}
	}
	for digits, want := range map[string]bool{"07700900001": true, "7700900001": true, "900001": false, "07700900002": false, "+437700900001": false} {
		if (Dialled{Digits: digits}).Is("447700900001") != want {
			t.Errorf("that %s is the number is not %v", digits, want)
		}
	}
}
