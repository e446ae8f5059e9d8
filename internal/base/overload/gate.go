// Package overload decides which messages a node under strain turns away, so that emergency calls are the last.
package overload

import (
	"math"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync/atomic"
	"time"
)

// Class is a message's rank. The lowest is shed first.
type Class uint8

// The classes.
const (
	Register Class = iota
	Ordinary
	EmergencyRegister
	Emergency // calls and callbacks
	// Dialog is whatever belongs to work already taken on. Shedding it would only make more.
	Dialog
	classes
)

func (c Class) String() string {
	return [...]string{"register", "ordinary", "emergency_register", "emergency", "dialog"}[c]
}

// Share returns how much of a limit may be in use for the class to add to it.
func (c Class) Share(limit int) int { return (limit*(7+int(c)) + 9) / 10 }

// Cause is why a message is shed, as the metrics name it.
type Cause string

// The causes.
const (
	Load     Cause = "load"
	Memory   Cause = "memory"
	Full     Cause = "full"
	Source   Cause = "source"
	Draining Cause = "draining"
)

// Causes lists them.
var Causes = []string{string(Load), string(Memory), string(Full), string(Source), string(Draining)}

// The backlog, in messages, at which each class is shed. A calm node rides out
// a burst. One that is overloaded keeps its queue short, since emergency calls wait in it too.
var (
	calm  = [classes]int{1024, 2048, 3072, math.MaxInt, math.MaxInt}
	alert = [classes]int{32, 256, 1024, math.MaxInt, math.MaxInt}
)

const (
	// Tick is the interval at which Gate.Watch expects to be called.
	Tick = 250 * time.Millisecond
	// An alert lasts while at least this many are shed in a second.
	sustained = 100
	// How long a full socket counts against each of the two lowest classes.
	behindMemory, behindPatience = 5 * time.Millisecond, 100 * time.Millisecond
)

// Gate is safe for concurrent use. Its zero value admits everything.
type Gate struct {
	alerted                  atomic.Bool
	shed                     atomic.Int32 // for load, in this second
	behindSince, behindUntil atomic.Int64 // Unix nanoseconds
	memoryFloor, drainFloor  atomic.Int32 // the lowest class admitted
	ticks                    int
}

// Open reports whether every class would be admitted, which spares classifying the message.
func (g *Gate) Open(backlog int) bool {
	return backlog < calm[Register] && !g.alerted.Load() && g.memoryFloor.Load() == 0 && g.drainFloor.Load() == 0
}

// Admit returns why a message must be shed, or "". backlog is the messages that wait to be handled.
func (g *Gate) Admit(c Class, backlog int) Cause {
	limits := &calm
	if g.alerted.Load() {
		limits = &alert
	}
	switch {
	case int32(c) < g.drainFloor.Load():
		return Draining
	case !g.HasMemoryFor(c):
		return Memory
	case backlog >= limits[c] || c <= Ordinary && g.socketIsFull(c):
		g.Alert()
		g.shed.Add(1)
		return Load
	}
	return ""
}

// Alert reports that messages wait for too long.
func (g *Gate) Alert() {
	if !g.alerted.Load() {
		g.shed.Store(sustained)
		g.alerted.Store(true)
	}
}

// Behind reports that a socket is filling up. What overflows it is lost without regard to class.
func (g *Gate) Behind() {
	now := time.Now().UnixNano()
	if g.behindUntil.Swap(now+int64(behindMemory)) < now {
		g.behindSince.Store(now)
	}
	g.Alert()
}

func (g *Gate) socketIsFull(c Class) bool {
	now := time.Now().UnixNano()
	return now < g.behindUntil.Load() && (c == Register || now-g.behindSince.Load() > int64(behindPatience))
}

// Shedding returns why some class is being shed, or "".
func (g *Gate) Shedding() Cause {
	switch {
	case g.drainFloor.Load() > 0:
		return Draining
	case g.memoryFloor.Load() > 0:
		return Memory
	case g.alerted.Load():
		return Load
	}
	return ""
}

// Drain sheds all that is no emergency from now on.
func (g *Gate) Drain() { g.drainFloor.Store(int32(EmergencyRegister)) }

// HasMemoryFor reports whether the class may add to what the node holds.
func (g *Gate) HasMemoryFor(c Class) bool { return int32(c) >= g.memoryFloor.Load() }

// Watch takes the share of the memory limit that is in use. One goroutine calls it, every Tick.
func (g *Gate) Watch(memory float64) {
	// The collector needs the rest to work in.
	g.memoryFloor.Store(int32(max(0, min(float64(Dialog), math.Floor((memory-0.45)/0.05)))))
	g.ticks++
	if g.ticks%int(time.Second/Tick) == 0 && g.shed.Swap(0) < sustained {
		g.alerted.Store(false)
	}
}

// MemoryLimit returns the runtime's memory limit. Without one it is very large.
func MemoryLimit() int64 { return debug.SetMemoryLimit(-1) }

// Affordable lowers a limit to the number of things that may each stand for this much of the memory limit.
func Affordable(limit int, each int64) int { return int(min(int64(limit), MemoryLimit()/each)) }

// Gauge reads the share of the memory limit that the process cannot give back.
type Gauge struct{ collected time.Time }

// Read is for one goroutine.
func (g *Gauge) Read() float64 {
	limit := MemoryLimit()
	if limit == math.MaxInt64 {
		return 0
	}
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/memory/classes/heap/stacks:bytes"}}
	metrics.Read(samples)
	share := float64(samples[0].Value.Uint64()+samples[1].Value.Uint64()) / float64(limit)
	// Only a collection shows what has been freed, and a node that sheds may cause none.
	if share >= 0.5 && time.Since(g.collected) > 2*time.Second {
		g.collected = time.Now()
		go runtime.GC()
	}
	return share
}

// Close sheds emergency registrations too, so that phones turn to another node.
func (g *Gate) Close() { g.drainFloor.Store(int32(Emergency)) }

// Closed reports whether new emergency calls are to be sent elsewhere.
func (g *Gate) Closed() bool { return g.drainFloor.Load() == int32(Emergency) }
