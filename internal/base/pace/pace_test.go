package pace

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlyASustainedLoadWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := Pacer{Interval: Behind}
		took := func(writes int) time.Duration {
			start := time.Now()
			for range writes {
				p.Wait()
			}
			return time.Since(start)
		}
		for range 2 {
			if atOnce, first, next := took(burst), took(1), took(10); atOnce != 0 || first == 0 || first > Behind || next != 10*Behind {
				t.Errorf("a burst took %v, the write after it %v, and ten more %v", atOnce, first, next)
			}
			time.Sleep(burst * Behind)
		}
	})
}
