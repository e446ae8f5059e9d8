package n5

import (
	"net/netip"
	"strconv"

	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/rx"
)

// This file is what the client sends. The types have the names of the OpenAPI description.

const (
	// suppFeat has IMS_SBI (5), NetLoc (6), EPSFallbackReport (22), ES3XX (26) and PatchCorrection (28).
	suppFeat      = "a200030"
	featureNetLoc = 6
)

// The events.
const (
	aniReport                 = "ANI_REPORT"
	plmnChange                = "PLMN_CHG"
	failedResourcesAllocation = "FAILED_RESOURCES_ALLOCATION"
	epsFallback               = "EPS_FALLBACK"
)

type wrapped[T appSessionContextReqData | appSessionContextUpdateData] struct {
	Data T `json:"ascReqData"`
}

type appSessionContextReqData struct {
	IPv4        netip.Addr                `json:"ueIpv4,omitzero"`
	IPv6        netip.Addr                `json:"ueIpv6,omitzero"`
	IPDomain    string                    `json:"ipDomain,omitempty"`
	SUPI        string                    `json:"supi,omitempty"`
	Application string                    `json:"afAppId,omitempty"`
	ServiceURN  string                    `json:"servUrn,omitempty"`
	Priority    string                    `json:"resPrio,omitempty"`
	Requested   string                    `json:"afReqData"`
	Features    string                    `json:"suppFeat"`
	NotifyURI   string                    `json:"notifUri"`
	Events      eventsSubscReqData        `json:"evSubsc"`
	Media       map[string]mediaComponent `json:"medComponents,omitempty"`
}

type appSessionContextUpdateData struct {
	Events  eventsSubscReqData        `json:"evSubsc"`
	Media   map[string]mediaComponent `json:"medComponents,omitempty"`
	Forking string                    `json:"sipForkInd,omitempty"`
}

type eventsSubscReqData struct {
	Events     []afEventSubscription `json:"events"`
	NotifyURI  string                `json:"notifUri"`
	AccessInfo []string              `json:"reqAnis,omitempty"`
}

type afEventSubscription struct {
	Event  string `json:"event"`
	Method string `json:"notifMethod,omitempty"`
}

type mediaComponent struct {
	Number   int                          `json:"medCompN"`
	Type     string                       `json:"medType"`
	Status   string                       `json:"fStatus"`
	Uplink   string                       `json:"marBwUl,omitempty"`
	Downlink string                       `json:"marBwDl,omitempty"`
	RR       string                       `json:"rrBw,omitempty"`
	RS       string                       `json:"rsBw,omitempty"`
	Codecs   []string                     `json:"codecs,omitempty"`
	Flows    map[string]mediaSubComponent `json:"medSubComps,omitempty"`
}

type mediaSubComponent struct {
	Number       int      `json:"fNum"`
	Descriptions []string `json:"fDescs,omitempty"`
	Status       string   `json:"fStatus"`
	Usage        string   `json:"flowUsage,omitempty"`
}

var (
	mediaTypes = map[rx.MediaType]string{
		rx.Audio: "AUDIO", rx.Video: "VIDEO", rx.Application: "APPLICATION", rx.Text: "TEXT", rx.Message: "MESSAGE", rx.OtherMedia: "OTHER",
	}
	flowStatuses = [...]string{
		rx.EnabledUplink: "ENABLED-UPLINK", rx.EnabledDownlink: "ENABLED-DOWNLINK", rx.Enabled: "ENABLED", rx.Disabled: "DISABLED", rx.Removed: "REMOVED",
	}
)

// componentsOf describes media to a PCF that has so many flows of each. A merge patch keeps
// whatever it leaves out, and null makes some PCFs fail, so what has gone is marked REMOVED.
func componentsOf(media []policy.Media, granted map[int]int) map[string]mediaComponent {
	if len(media) == 0 {
		return nil
	}
	components := make(map[string]mediaComponent, len(media))
	for _, m := range media {
		c := mediaComponent{
			Number: m.Number, Type: mediaTypes[m.Type], Status: flowStatuses[m.Status], RR: bitRate(m.RR), RS: bitRate(m.RS),
			Codecs: m.CodecData[:min(len(m.CodecData), 2)], Flows: map[string]mediaSubComponent{},
		}
		if m.Uplink != 0 {
			c.Uplink = bitRate(&m.Uplink)
		}
		if m.Downlink != 0 {
			c.Downlink = bitRate(&m.Downlink)
		}
		for i := range max(len(m.Flows), granted[m.Number]) {
			sub := mediaSubComponent{Number: i + 1, Status: flowStatuses[rx.Removed]}
			if i < len(m.Flows) {
				sub = subComponentOf(i+1, m.Flows[i], m.Status)
			}
			c.Flows[strconv.Itoa(sub.Number)] = sub
		}
		components[strconv.Itoa(m.Number)] = c
	}
	return components
}

// signalling is the component by which an AF follows a phone's signalling path. It asks for no flow.
var signalling = map[string]mediaComponent{"0": {
	Type: "CONTROL", Status: flowStatuses[rx.Enabled], Flows: map[string]mediaSubComponent{"0": {Status: flowStatuses[rx.Enabled], Usage: "AF_SIGNALLING"}},
}}

func subComponentOf(number int, f rx.Flow, status rx.FlowStatus) mediaSubComponent {
	rules := diameter.FlowRules(f.Phone, f.Remote, f.TCP)
	sub := mediaSubComponent{Number: number, Descriptions: rules[:], Status: flowStatuses[status], Usage: "NO_INFO"}
	if f.RTCP {
		sub.Usage = "RTCP"
	}
	if f.RTCP && status != rx.Removed { // it goes on through a hold
		sub.Status = flowStatuses[rx.Enabled]
	}
	return sub
}

func bitRate(bits *uint32) string {
	if bits == nil {
		return ""
	}
	return strconv.FormatUint(uint64(*bits), 10) + " bps"
}

// subscription is whole each time, since a patch replaces an array. c.mu is held.
func (s *session) subscription(key string) eventsSubscReqData {
	e := eventsSubscReqData{NotifyURI: string(s.client.config.NRF.Own) + notifyPath + key, Events: []afEventSubscription{{Event: failedResourcesAllocation}}}
	if s.request.FollowPLMN || s.request.Locate {
		e.Events = append(e.Events, afEventSubscription{Event: plmnChange})
	}
	if s.request.Service != "" {
		e.Events = append(e.Events, afEventSubscription{Event: epsFallback})
	}
	if s.request.Locate && !s.located {
		e.Events, e.AccessInfo = append(e.Events, afEventSubscription{aniReport, "ONE_TIME"}), []string{"USER_LOCATION"}
	}
	return e
}

// creation returns the content of a create. c.mu is held.
func (s *session) creation(key, supi string, media []policy.Media) wrapped[appSessionContextReqData] {
	config, events := &s.client.config, s.subscription(key)
	data := appSessionContextReqData{
		SUPI: supi, Application: config.ApplicationID, ServiceURN: s.request.Service, Requested: "UE_IDENTITY",
		Features: suppFeat, NotifyURI: events.NotifyURI, Events: events, Media: componentsOf(media, nil),
	}
	if addr := s.address(); addr.Is4() {
		data.IPv4, data.IPDomain = addr, config.IPDomain
	} else {
		data.IPv6 = addr
	}
	if s.request.Service != "" && config.Priority != 0 {
		data.Priority = "PRIO_" + strconv.Itoa(config.Priority)
	}
	return wrapped[appSessionContextReqData]{data}
}
