package callrecord

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Columns are those of a listing in CSV. New ones go at the end.
var Columns = strings.Fields("started answered ended service outcome status cause callback msisdn msisdn_source imsi imsi_source imei imei_source " +
	"cell cell_source position address claimed dialled next_hop call_id node id nai nai_source claimed_imsi callback_until method path")

// TimeText is a time as listings give it, or "".
func TimeText(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.RFC3339)
}

func (r *Record) fields() (texts map[string]*string, times map[string]*time.Time) {
	texts = map[string]*string{
		"service": &r.Service, "outcome": (*string)(&r.Outcome), "cause": &r.Cause, "callback": &r.Callback, "position": &r.Position, "claimed": &r.Claimed,
		"dialled": &r.Dialled, "next_hop": &r.NextHop, "call_id": &r.CallID, "node": &r.Node, "id": &r.ID, "claimed_imsi": &r.ClaimedIMSI, "method": &r.Method, "path": &r.Path,
	}
	for name, f := range map[string]*Fact{"msisdn": &r.MSISDN, "imsi": &r.IMSI, "imei": &r.IMEI, "cell": &r.Cell, "nai": &r.NAI} {
		texts[name], texts[name+"_source"] = &f.Value, &f.Source
	}
	return texts, map[string]*time.Time{"started": &r.Started, "answered": &r.Answered, "ended": &r.Ended, "callback_until": &r.CallbackUntil}
}

// Row returns the record's value for each of the Columns.
func (r *Record) Row() []string {
	texts, times := r.fields()
	row := make([]string, len(Columns))
	for i, name := range Columns {
		switch {
		case texts[name] != nil:
			row[i] = *texts[name]
		case times[name] != nil:
			row[i] = TimeText(*times[name])
		case name == "address":
			row[i] = r.Address.Addr().String()
		case r.Status != 0:
			row[i] = strconv.Itoa(r.Status)
		}
	}
	return row
}

// isAbridged reports whether a record is from the first release's CSV, which says neither its method nor its path.
func (r *Record) isAbridged() bool { return r.Method == "" }

func fromRow(header, row []string) (r Record, ok bool) {
	texts, times := r.fields()
	for i, name := range header[:min(len(header), len(row))] {
		value := strings.ReplaceAll(strings.TrimPrefix(row[i], "'"), ";'", ";") // the marks of text, for spreadsheets
		switch {
		case texts[name] != nil:
			*texts[name] = value
		case times[name] != nil:
			*times[name], _ = time.Parse(time.RFC3339, value) // an empty one is none
		case name == "address":
			address, _ := netip.ParseAddr(value)
			r.Address = netip.AddrPortFrom(address, 0)
		case name == "status":
			r.Status, _ = strconv.Atoi(value)
		}
	}
	r.Version, r.Event = Version, Start
	if !r.Ended.IsZero() {
		r.Event = End
	} else if slices.Contains(Outcomes, string(r.Outcome)) {
		r.Event = Answer
	}
	return r, r.ID != "" && !r.Started.IsZero()
}
