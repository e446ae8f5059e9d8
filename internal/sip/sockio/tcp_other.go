//go:build !linux

package sockio

import (
	"errors"
	"math"
	"net"
	"time"
)

// Delivery follows what becomes of the bytes written to a TCP connection. Only Linux tells.
type Delivery struct{}

// Follow does nothing.
func Follow(*net.TCPConn, time.Duration) (*Delivery, error) { return new(Delivery), nil }

// Acknowledged takes all that was written for delivered.
func (*Delivery) Acknowledged() int64 { return math.MaxInt64 }

// SpareSlowReader does nothing.
func (*Delivery) SpareSlowReader() {}

// AwaitReset fails, so that EOF counts as a full close.
func (*Delivery) AwaitReset() error { return errors.ErrUnsupported }

// AwaitAcknowledged returns at once.
func (*Delivery) AwaitAcknowledged(int64) error { return nil }
