//go:build !linux

package diameter

import (
	"context"
	"net"
)

// CheckSCTP returns ErrNoSCTP.
func CheckSCTP() error { return ErrNoSCTP }

func dialSCTP(context.Context, []string, string) (net.Conn, error) { return nil, ErrNoSCTP }
func listenSCTP(string) (net.Listener, error)                      { return nil, ErrNoSCTP }
