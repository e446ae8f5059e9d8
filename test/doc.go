// Package test drives the built binary with SIPp, against real Redis, and has
// tshark judge the bytes. Its tests need the build tag "peers"; ./run installs them.
package test
