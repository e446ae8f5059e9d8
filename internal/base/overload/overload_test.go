package overload

import (
	"testing"
	"testing/synctest"
	"time"
)

func lowestAdmitted(g *Gate, backlog int) (c Class) {
	for g.Admit(c, backlog) != "" {
		c++
	}
	return c
}

func TestMemoryShedsInOrder(t *testing.T) {
	for share, want := range map[float64]Class{0: Register, 0.49: Register, 0.51: Ordinary, 0.56: EmergencyRegister, 0.61: Emergency, 0.66: Dialog, 5: Dialog} {
		var g Gate
		if g.Watch(share); lowestAdmitted(&g, 0) != want || g.Open(0) != (want == Register) {
			t.Errorf("at %v of the limit %v is admitted, want %v", share, lowestAdmitted(&g, 0), want)
		}
	}
}

func TestAlertLastsWhileSheddingDoes(t *testing.T) {
	var g Gate
	second := func(shed int) {
		for range shed {
			g.Admit(Register, 100)
		}
		for range time.Second / Tick {
			g.Watch(0)
		}
	}
	if lowestAdmitted(&g, 1000) != Register || lowestAdmitted(&g, 1<<20) != Emergency {
		t.Fatal("a burst is shed, or an emergency call")
	}
	second(0)
	if second(500); lowestAdmitted(&g, 100) != Ordinary || lowestAdmitted(&g, 10) != Register {
		t.Error("under overload the queue is not kept short")
	}
	if second(10); !g.Open(1000) {
		t.Error("the alert outlasts the overload")
	}
}

func TestFullSocketShedsEvenWithIdleShards(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g Gate
		for ms := range 200 {
			g.Behind()
			if got, want := lowestAdmitted(&g, 0), Ordinary+Class(ms/101); got != want {
				t.Fatalf("after %d ms %v is admitted, want %v", ms, got, want)
			}
			time.Sleep(time.Millisecond)
		}
		if time.Sleep(5 * time.Millisecond); lowestAdmitted(&g, 0) != Register {
			t.Error("it goes on shedding")
		}
	})
}

func TestSourceKeepsItsRateAcrossGenerations(t *testing.T) {
	var s Sources
	phone, allowed := [16]byte{1}, 0
	for now := time.Duration(0); now <= 10*time.Second; now += time.Millisecond {
		if s.Allow(phone, Register, 20, now) {
			allowed++
		}
	}
	if allowed != 20*(10+2) || !s.Allow(phone, Emergency, 20, 10*time.Second) {
		t.Errorf("%d were allowed", allowed)
	}
}
