package rx

import (
	"encoding/binary"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcscf/pcscf/internal/policy/diameter"
)

func TestAgeOfALocation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, year := range []int{2026, 2036, 2040} { // the count wraps on 7 February 2036
			time.Sleep(time.Until(time.Date(year, 2, 7, 7, 0, 0, 0, time.UTC)))
			anHourAgo := binary.BigEndian.AppendUint32(nil, uint32(time.Now().Unix()-3600+2_208_988_800))
			rar := diameter.NewRequest(diameter.ReAuth, diameter.UserLocationInfoTime.Text(string(anHourAgo)))
			if age := locationAge(rar); age != time.Hour {
				t.Errorf("in %d it is %v", year, age)
			}
		}
	})
}
