// Package console is the operator's commands: it asks a node's admin API, and prints the answers.
package console

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/pcscf/pcscf/internal/ops/ladder"
)

// Format is a form of output.
type Format string

// The formats.
const (
	Table Format = "table"
	JSON  Format = "json"
	CSV   Format = "csv"
)

// ParseFormat reads one of the formats that a sentence names.
func ParseFormat(text, allowed string) (Format, error) {
	f := Format(strings.ToLower(text))
	if !slices.Contains([]Format{Table, JSON, CSV}, f) || !strings.Contains(allowed, string(f)) {
		return "", errors.New("--format: write " + allowed)
	}
	return f, nil
}

// Console is a node to ask, and where to print.
type Console struct {
	Address, Token string
	Format         Format
	Out, Warnings  io.Writer
}

func (c Console) baseURL() string {
	if strings.Contains(c.Address, "://") {
		return strings.TrimSuffix(c.Address, "/")
	}
	if host, port, err := net.SplitHostPort(c.Address); err == nil && (host == "" || net.ParseIP(host).IsUnspecified()) {
		return "http://127.0.0.1:" + port
	}
	return "http://" + c.Address
}

func get[T any](ctx context.Context, c Console, path string) (value T, err error) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, c.baseURL()+path, nil)
	if err != nil {
		return value, fmt.Errorf("--admin: %w", err)
	}
	if c.Token != "" {
		req.Header.Set("Authorization", "Bearer "+c.Token)
	}
	// Personal data does not go through whatever proxy the environment names.
	res, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: (&net.Dialer{Timeout: 5 * time.Second}).DialContext}}).Do(req)
	if err != nil {
		return value, fmt.Errorf("no node answers at %s; give its address with --admin or --config: %w", c.baseURL(), errors.Unwrap(err))
	}
	defer res.Body.Close()
	if res.StatusCode != http.StatusOK {
		text, _ := io.ReadAll(io.LimitReader(res.Body, 500))
		cause := ladder.Printable(strings.TrimSpace(string(text)))
		if res.StatusCode == http.StatusUnauthorized {
			cause += "; set PCSCF_ADMIN_TOKEN, or give --config"
		}
		return value, errors.New(cause)
	}
	if err := json.NewDecoder(res.Body).Decode(&value); err != nil {
		return value, fmt.Errorf("reading the node's answer: %w", err)
	}
	return value, nil
}

// show prints a value as JSON, or its rows as a table.
func show[T any](c Console, value T, rows [][]string) error {
	if c.Format == JSON {
		encoder := json.NewEncoder(c.Out)
		encoder.SetIndent("", "  ")
		return encoder.Encode(value)
	}
	table := tabwriter.NewWriter(c.Out, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i := range row {
			row[i] = ladder.Printable(row[i])
		}
		_, _ = fmt.Fprintln(table, strings.TrimRight(strings.Join(row, "\t"), "\t")) // Flush reports
	}
	return table.Flush()
}

func (c Console) warn(text string) { _, _ = fmt.Fprintln(c.Warnings, "warning:", text) }

func timeText(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.RFC3339)
}
