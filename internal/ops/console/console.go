// Package console is the operator's commands: it asks a node's admin API, and prints the answers.
package console

import (
	"bytes"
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

	"github.com/pcscf/pcscf/internal/ops/callrecord"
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

// nodes returns a console for each of the addresses between commas.
func (c Console) nodes() (nodes []Console) {
	for address := range strings.SplitSeq(c.Address, ",") {
		node := c
		node.Address = strings.TrimSpace(address)
		nodes = append(nodes, node)
	}
	return nodes
}

var errNoToken = errors.New("set PCSCF_ADMIN_TOKEN, or give --config")

func (c Console) open(ctx context.Context, method, path string) (io.ReadCloser, error) {
	req, err := http.NewRequestWithContext(ctx, method, c.baseURL()+path, nil)
	if err != nil {
		return nil, fmt.Errorf("--admin: %w", err)
	}
	if c.Token != "" {
		req.Header.Set("Authorization", "Bearer "+c.Token)
	}
	// Personal data does not go through whatever proxy the environment names.
	res, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: (&net.Dialer{Timeout: 5 * time.Second}).DialContext}}).Do(req)
	if err != nil {
		return nil, fmt.Errorf("no node answers at %s; give its address with --admin or --config: %w", c.baseURL(), errors.Unwrap(err))
	}
	if res.StatusCode != http.StatusOK {
		defer res.Body.Close()
		text, _ := io.ReadAll(io.LimitReader(res.Body, 500))
		cause := ladder.Printable(strings.TrimSpace(string(text)))
		if res.StatusCode == http.StatusUnauthorized {
			return nil, fmt.Errorf("%s; %w", cause, errNoToken)
		}
		return nil, errors.New(cause)
	}
	return res.Body, nil
}

func ask[T any](ctx context.Context, c Console, method, path string) (value T, err error) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
	defer cancel()
	body, err := c.open(ctx, method, path)
	if err != nil {
		return value, err
	}
	defer body.Close()
	if err := json.NewDecoder(body).Decode(&value); err != nil {
		return value, fmt.Errorf("reading the node's answer: %w", err)
	}
	return value, nil
}

func writeJSON[T any](out io.Writer, value T, indent string) error {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetIndent("", indent)
	err := encoder.Encode(value)
	if err == nil {
		_, err = out.Write(ladder.PrintableJSON(text.Bytes()))
	}
	return err
}

// show prints a value as JSON, or its rows as CSV or as a table.
func show[T any](c Console, value T, rows [][]string) error {
	if c.Format == JSON {
		return writeJSON(c.Out, value, "  ")
	}
	if c.Format == CSV {
		return writeCSV(c.Out, rows)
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

func timeText(t time.Time) string { return callrecord.TimeText(t) }
