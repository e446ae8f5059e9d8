package sim

import (
	"fmt"
	"strconv"
	"strings"
)

// ownCallID ends each Call-ID of a simulated party. The node's own are random.
const ownCallID = "@sim"

// sip is a message as the simulated parties read it. They share no parser with the product.
type sip struct {
	text   string
	lines  []string // the header fields
	body   string
	method string // for a response, that of CSeq
	uri    string
	status int // zero for a request

	callID, branch, fromTag, toTag string
	cseq                           int
}

func compose(start string, lines []string, body string) *sip {
	return parse(start + "\r\n" + strings.Join(lines, "\r\n") + "\r\nContent-Length: " + strconv.Itoa(len(body)) + "\r\n\r\n" + body)
}

func parse(text string) *sip {
	head, body, _ := strings.Cut(text, "\r\n\r\n")
	lines := strings.Split(head, "\r\n")
	m := &sip{text: text, lines: lines[1:], body: body}
	first, rest, _ := strings.Cut(lines[0], " ")
	second, _, _ := strings.Cut(rest, " ")
	if first == "SIP/2.0" {
		m.status, _ = strconv.Atoi(second)
	} else {
		m.uri = second
	}
	number, method, _ := strings.Cut(m.get("CSeq"), " ")
	m.cseq, _ = strconv.Atoi(number)
	m.method, m.callID, m.branch = method, m.get("Call-ID"), parameter(m.get("Via"), "branch")
	m.fromTag, m.toTag = parameter(m.get("From"), "tag"), parameter(m.get("To"), "tag")
	return m
}

func (m *sip) wellFormed() bool {
	return m.callID != "" && m.branch != "" && m.cseq > 0 && m.get("Content-Length") == strconv.Itoa(len(m.body))
}

func (m *sip) isRequest() bool { return m.status == 0 }

func (m *sip) succeeded() bool { return m.status/100 == 2 }

func valueOf(line, name string) (string, bool) {
	if len(line) <= len(name) || line[len(name)] != ':' || !strings.EqualFold(line[:len(name)], name) {
		return "", false
	}
	return strings.TrimSpace(line[len(name)+1:]), true
}

func (m *sip) get(name string) string {
	for _, line := range m.lines {
		if value, ok := valueOf(line, name); ok {
			return value
		}
	}
	return ""
}

// list returns the values of a field. No simulated party puts a comma inside one.
func (m *sip) list(name string) (values []string) {
	for _, line := range m.lines {
		if joined, ok := valueOf(line, name); ok {
			for value := range strings.SplitSeq(joined, ",") {
				values = append(values, strings.TrimSpace(value))
			}
		}
	}
	return values
}

func parameter(value, name string) string {
	_, rest, _ := strings.Cut(value, ";"+name+"=")
	if end := strings.IndexAny(rest, ";,>"); end >= 0 {
		return rest[:end]
	}
	return rest
}

func uriIn(value string) string {
	_, rest, _ := strings.Cut(value, "<")
	uri, _, _ := strings.Cut(rest, ">")
	return uri
}

func (m *sip) asserted() (uris []string) {
	for _, value := range m.list("P-Asserted-Identity") {
		uris = append(uris, uriIn(value))
	}
	return uris
}

// story names the call in a way that is the same in every run.
func (m *sip) story() string {
	if name, own := strings.CutSuffix(m.callID, ownCallID); own {
		return name
	}
	return "node's own"
}

func (m *sip) label() string {
	if m.isRequest() {
		return m.method
	}
	return strconv.Itoa(m.status) + " " + m.method
}

func (m *sip) reply(status int, tag, body string, extra ...string) *sip {
	to := m.get("To")
	if m.toTag == "" && tag != "" {
		to += ";tag=" + tag
	}
	lines := []string{"Via: " + strings.Join(m.list("Via"), ", "), "From: " + m.get("From"), "To: " + to, "Call-ID: " + m.callID, "CSeq: " + m.get("CSeq")}
	return compose(fmt.Sprintf("SIP/2.0 %d Simulated", status), append(lines, extra...), body)
}

// onSameBranch returns the CANCEL of an INVITE, or the ACK for its failure.
func (m *sip) onSameBranch(method, to string) *sip {
	lines := []string{"Via: " + m.get("Via"), "Max-Forwards: 70", "From: " + m.get("From"), "To: " + to, "Call-ID: " + m.callID, fmt.Sprintf("CSeq: %d %s", m.cseq, method)}
	return compose(method+" "+m.uri+" SIP/2.0", append(lines, listField("Route", m.list("Route"))...), "")
}

func listField(name string, values []string) []string {
	if len(values) == 0 {
		return nil
	}
	return []string{name + ": " + strings.Join(values, ", ")}
}
