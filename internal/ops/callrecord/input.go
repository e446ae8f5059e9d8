package callrecord

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"

	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
	"golang.org/x/text/encoding/unicode"
)

// This file reads records as they are kept: compressed, in another encoding, inside a container's log, or saved from a listing.

const maxLine = 256 << 10

var errNoRecords = errors.New("it holds no call records; give records.path, a rotation of it, a container's log, or a listing of attempts saved as JSON or CSV")

// unwrap undoes compression and UTF-16, which it knows by the content. plain is set if there was none.
func unwrap(raw io.Reader) (in *bufio.Reader, plain bool, err error) {
	const maxLayers = 3
	for layer := range maxLayers {
		in = bufio.NewReaderSize(raw, maxLine)
		head, _ := in.Peek(6) // a shorter file has no mark
		switch has := func(magic string) bool { return bytes.HasPrefix(head, []byte(magic)) }; {
		case has("\x1f\x8b"):
			raw, err = gzip.NewReader(in)
		case has("\x28\xb5\x2f\xfd"):
			raw, err = zstd.NewReader(in, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(128<<20))
		case has("\xfd7zXZ"):
			raw, err = xz.NewReader(in)
		case has("BZh"):
			raw = bzip2.NewReader(in)
		case has("\xff\xfe"), has("\xfe\xff"), len(head) > 3 && head[0] != 0 && head[1] == 0 && head[2] != 0 && head[3] == 0:
			raw = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder().Reader(in)
		case has("PK\x03\x04"), has("\x04\x22\x4d\x18"), has("7z\xbc\xaf"):
			err = errors.New("it is a zip, lz4 or 7z file; unpack it first")
		case has("LPKSHH"):
			err = errors.New("it is a binary journal; read it with journalctl --file FILE -o cat")
		case has("\xef\xbb\xbf"):
			_, err = in.Discard(3)
			return in, false, err
		default:
			return in, layer == 0, nil
		}
		if err != nil {
			return nil, false, err
		}
	}
	return nil, false, errors.New("it is packed too many times")
}

var (
	savedJSON = regexp.MustCompile(`^\s*(\[\s*[{\]]|\{[ \r]*\n|\{\s*"calls")`)
	savedCSV  = regexp.MustCompile(`^"?started"?([,;\t])"?answered`)
)

func (c *collector) read(in *bufio.Reader) error {
	head, _ := in.Peek(4096) // or as much as there is
	c.hasRead = c.hasRead || len(head) > 0
	if separator := savedCSV.FindSubmatch(head); separator != nil {
		return c.readCSV(in, rune(separator[1][0]))
	}
	if savedJSON.Match(head) {
		return c.readJSON(in)
	}
	end := byte('\n')
	if bytes.IndexByte(head, '\n') < 0 && bytes.IndexByte(head, '\r') >= 0 {
		end = '\r'
	}
	return c.readLines(in, end)
}

func (c *collector) readLines(in *bufio.Reader, end byte) error {
	var hasText, hasRecords bool
	for {
		line, err := in.ReadSlice(end)
		hasText = hasText || len(bytes.TrimSpace(line)) > 0
		if !hasRecords || c.mayMatter(line) {
			taken := c.takeLine(line, err == nil)
			hasRecords = hasRecords || taken
		}
		switch {
		case errors.Is(err, io.EOF) && hasText && !hasRecords:
			return errNoRecords
		case errors.Is(err, io.EOF):
			return nil
		case err != nil && !errors.Is(err, bufio.ErrBufferFull):
			return err
		}
	}
}

// takeLine reports whether a line is a record. One that is not whole may still be being written.
func (c *collector) takeLine(line []byte, whole bool) bool {
	start := bytes.Index(line, []byte(`{"`)) // after whatever a container runtime or a journal puts first
	if start >= 0 && c.take(line[start:]) {
		return true
	}
	if whole && len(bytes.TrimSpace(line)) > 0 && !bytes.Contains(line, []byte("level")) { // the node's log may share the stream
		c.unreadable++
	}
	return false
}

// wrapper is a JSON object that holds records.
type wrapper struct {
	Calls      []json.RawMessage `json:"calls"`
	Callbacks  []json.RawMessage `json:"callbacks"`
	Incomplete []string          `json:"incomplete"`
	// Docker's, and the journal's or a log shipper's.
	Log     string `json:"log"`
	Message string `json:"message"`
}

func (c *collector) take(text []byte) bool {
	var o wrapper
	var callback Callback
	switch r, isLine := parse(text); {
	case isLine && r.ID != "":
		c.add(r)
	case isLine && r.Event == calledBack && json.Unmarshal(text, &callback) == nil:
		c.addCallback(callback)
	case json.Unmarshal(text, &o) != nil:
		return false
	case o.Calls == nil:
		return o.Log+o.Message != "" && c.takeLine([]byte(o.Log+o.Message), false)
	}
	for _, inner := range append(o.Calls, o.Callbacks...) {
		c.take(inner)
	}
	for _, why := range o.Incomplete {
		c.miss(why)
	}
	return true
}

// readJSON takes arrays of records, or objects that span lines.
func (c *collector) readJSON(in *bufio.Reader) error {
	head, _ := in.Peek(4096) // or as much as there is
	decoder, inArrays := json.NewDecoder(in), bytes.HasPrefix(bytes.TrimSpace(head), []byte("["))
	for decoder.More() {
		if inArrays {
			if bracket, err := decoder.Token(); err != nil || bracket != json.Delim('[') {
				return errNoRecords
			}
		}
		for decoder.More() {
			var value json.RawMessage
			if err := decoder.Decode(&value); err != nil {
				return fmt.Errorf("its JSON is damaged or cut short: %w", err)
			}
			if taken := c.take(value); !taken {
				return errNoRecords
			}
		}
		if _, err := decoder.Token(); inArrays && err != nil {
			return fmt.Errorf("its JSON is cut short: %w", err)
		}
	}
	return nil
}

func (c *collector) readCSV(in io.Reader, separator rune) error {
	rows := csv.NewReader(in)
	rows.Comma = separator
	header, err := rows.Read()
	for err == nil {
		var row []string
		row, err = rows.Read()
		if r, ok := fromRow(header, row); ok && err == nil {
			c.add(r)
		} else if err == nil {
			return errors.New("a row has lost its id or its time; a spreadsheet may have changed it")
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
