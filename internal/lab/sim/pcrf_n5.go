package sim

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/pcscf/pcscf/internal/policy/sbi"
)

// This file is a PCF's N5. Whole requests cross its links, without the frames of HTTP/2.

const sessionsPath = "/npcf-policyauthorization/v1/app-sessions"

// n5Conn implements sbi.Conn.
type n5Conn struct {
	link   *policyLink
	closed chan struct{}
}

func (l *life) connectPCF(ctx context.Context, origin sbi.Root, lost func()) (sbi.Conn, error) {
	return dial(ctx, l, string(origin), func(link *policyLink) sbi.Conn {
		c := n5Conn{link, make(chan struct{})}
		link.drop = sync.OnceFunc(func() {
			close(c.closed)
			lost()
		})
		return c
	})
}

func (c n5Conn) Reserve() error {
	select {
	case <-c.closed:
		return net.ErrClosed
	default:
		return nil
	}
}

func (c n5Conn) Close() error {
	c.link.drop()
	c.link.pcrf.w.post(c.link.life.name+"~", func() { c.link.closed = true })
	return nil
}

func (c n5Conn) RoundTrip(r *http.Request) (*http.Response, error) {
	p, x := c.link.pcrf, n5Exchange{link: c.link, method: r.Method, path: r.URL.Path, answer: make(chan *http.Response, 1)}
	if r.Body != nil {
		must(0, json.NewDecoder(r.Body).Decode(&x.body))
	}
	p.w.post(c.link.life.name+" "+p.host(), func() { p.serve(x) })
	select {
	case answer := <-x.answer:
		return answer, nil
	case <-c.closed:
		return nil, net.ErrClosed
	case <-r.Context().Done():
		return nil, r.Context().Err()
	}
}

type n5Exchange struct {
	link         *policyLink
	method, path string
	body         struct {
		Data requestData `json:"ascReqData"`
	}
	answer chan *http.Response
}

type requestData struct {
	IPv4      netip.Addr `json:"ueIpv4"`
	IPv6      netip.Addr `json:"ueIpv6"`
	Requested string     `json:"afReqData"`
	NotifyURI string     `json:"notifUri"`
	Media     map[string]struct {
		Flows map[string]struct {
			Descriptions []string `json:"fDescs"`
		} `json:"medSubComps"`
	} `json:"medComponents"`
}

func (d requestData) flows() string {
	var flows []string
	for _, number := range slices.Sorted(maps.Keys(d.Media)) {
		component := d.Media[number]
		for _, number := range slices.Sorted(maps.Keys(component.Flows)) {
			flows = append(flows, component.Flows[number].Descriptions...)
		}
	}
	return strings.Join(flows, " ")
}

func (x n5Exchange) reply(status int, location, body string) {
	x.answer <- &http.Response{StatusCode: status, Header: http.Header{"Location": {location}}, ContentLength: int64(len(body)), Body: io.NopCloser(strings.NewReader(body))}
}

func (x n5Exchange) problem(status int, cause string) func() {
	return func() { x.reply(status, "", fmt.Sprintf(`{"status":%d,"cause":%q}`, status, cause)) }
}

func (p *pcrf) uriOf(s *session) string { return "http://" + p.host() + sessionsPath + "/" + s.id }

func (p *pcrf) serve(x n5Exchange) {
	id, deletes := strings.CutSuffix(strings.TrimPrefix(x.path, sessionsPath+"/"), "/delete")
	link, s, data := x.link, p.sessions[id], x.body.Data
	q := question{name: "modify", flows: data.flows(), refuse: x.problem(http.StatusInternalServerError, "PDU_SESSION_NOT_AVAILABLE")}
	switch {
	case link.closed:
	case p.trouble == PCRFSilent:
		if s != nil && x.method != http.MethodGet {
			s.unmet = true
		}
	case x.path == sessionsPath:
		p.create(x, q)
	case s == nil:
		p.send(link, nil, rxLatency, "has no session "+id, x.problem(http.StatusNotFound, "APPLICATION_SESSION_CONTEXT_NOT_FOUND"))
	case deletes:
		p.w.notePolicy(link, outward, "delete", s)
		p.close(s)
		p.send(link, s, rxLatency, "", func() { x.reply(http.StatusNoContent, "", "") })
	case x.method == http.MethodGet:
		p.send(link, nil, rxLatency, "", func() { x.reply(http.StatusOK, "", fmt.Sprintf(`{"ascReqData":{"notifUri":%q}}`, s.notifyURI)) })
	default:
		q.address, q.accept = s.phone.agent.network, func(*session, *subscriber) { x.reply(http.StatusNoContent, "", "") }
		p.authorise(link, q, s)
	}
}

func (p *pcrf) create(x n5Exchange, q question) {
	data := x.body.Data
	p.created++
	q.name, q.id, q.address = "create", strconv.Itoa(p.created), networkOf(cmp.Or(data.IPv4, data.IPv6))
	q.asksWho, q.notifyURI = data.Requested == "UE_IDENTITY", data.NotifyURI
	if p.w.setup.WantsMedia && q.flows == "" {
		p.w.saw(createRefused)
		p.send(x.link, nil, p.delay(q.address), "wants media for "+q.address.String(), x.problem(http.StatusBadRequest, "ERROR_REQUEST_PARAMETERS"))
		return
	}
	q.accept = func(s *session, who *subscriber) {
		var ids string
		if who != nil {
			ids = fmt.Sprintf(`,"ueIds":[{"supi":"imsi-%s","pei":"imeisv-%s01"%s}]`, who.imsi, who.imei, p.gpsi(who))
		}
		x.reply(http.StatusCreated, p.uriOf(s), `{"ascRespData":{"suppFeat":"10"`+ids+`}}`)
	}
	p.authorise(x.link, q, nil)
}

func (p *pcrf) gpsi(s *subscriber) string {
	if s.number == "" && !p.w.setup.ZeroNumbers {
		return ""
	}
	return `,"gpsi":"msisdn-` + cmp.Or(s.number, "000000000000000") + `"`
}

// terminate posts to the host that created the session, whichever node has it now.
func (p *pcrf) terminate(s *session, cause uint32) {
	w, name := p.w, "INSUFFICIENT_SERVER_RESOURCES"
	switch {
	case s.phone.agent.gone:
		name = "PDU_SESSION_TERMINATION"
	case cause == bearerReleased:
		name = "ALL_SDF_DEACTIVATION"
	}
	s.aborted = true
	// It does not wait for the answers that are on their way.
	w.after(rxLatency, func() {
		l, answer := w.nodes[s.opener.host], httptest.NewRecorder()
		if w.now() < p.backAt || l.node == nil || !l.alive() {
			p.close(s)
			return
		}
		w.notePolicy(&policyLink{pcrf: p, life: l}, inward, "terminate", s)
		body := fmt.Appendf(nil, `{"termCause":%q,"resUri":%q}`, name, p.uriOf(s))
		l.node.Notifications().ServeHTTP(answer, httptest.NewRequest(http.MethodPost, s.notifyURI+"/terminate", bytes.NewReader(body)))
		if answer.Code != http.StatusNoContent {
			p.close(s) // no delete will come
		} else if s.phone.agent.gone && s.link.life == l && s.during.to == forever {
			w.saw(terminatedOverN5)
			w.after(max(0, s.busy-w.now()), func() { s.phone.abortedAt(l, false) })
		}
	})
}
