// Command n5judge reads lines of a kind of message, a space and its JSON, and decodes each into the
// models of free5GC. It prints what they do not have. It is a module of its own, so the product needs none of that.
package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/free5gc/openapi/models"
)

var judges = map[string]func([]byte) error{
	"create":          judge[models.Pcf_PolAuth_AppSessionContext],
	"create-answer":   judge[models.Pcf_PolAuth_AppSessionContext],
	"read-answer":     judge[models.Pcf_PolAuth_AppSessionContext],
	"modify":          judge[models.Pcf_PolAuth_AppSessionContextUpdateDataPatch],
	"notify":          judge[models.Pcf_PolAuth_EventsNotification],
	"terminate":       judge[models.Pcf_PolAuth_TerminationInfo],
	"binding-answer":  judge[models.Bsf_Mgmt_PcfBinding],
	"discover-answer": judge[models.Nrf_NFDisc_SearchResult],
	"register":        judge[models.Nrf_NFMgmt_NFProfile],
	"register-answer": judge[models.Nrf_NFMgmt_NFProfile],
	"heartbeat":       judge[[]models.PatchItem],
	"token-answer":    judge[models.Nrf_AccTok_AccessTokenRsp],
	"problem":         judge[models.ProblemDetails],
}

// judge writes the model out again too, since decoding overlooks the case of a name.
func judge[Model any](body []byte) error {
	var model Model
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&model); err != nil {
		return err
	}
	again, err := json.Marshal(model)
	if err != nil {
		return err
	}
	return compare(body, again)
}

// compare requires each member that was sent to be in the model's own writing.
func compare(sent, again json.RawMessage) error {
	var sentItems, items []json.RawMessage
	var sentMembers, members map[string]json.RawMessage
	_, _ = json.Unmarshal(sent, &sentItems), json.Unmarshal(again, &items)
	_, _ = json.Unmarshal(sent, &sentMembers), json.Unmarshal(again, &members)
	for i := range min(len(sentItems), len(items)) {
		if err := compare(sentItems[i], items[i]); err != nil {
			return err
		}
	}
	for _, name := range slices.Sorted(maps.Keys(sentMembers)) {
		if members[name] == nil {
			return fmt.Errorf("%q is misspelt or empty", name)
		}
		if err := compare(sentMembers[name], members[name]); err != nil {
			return err
		}
	}
	return nil
}

func main() {
	lines := bufio.NewScanner(os.Stdin)
	for lines.Scan() {
		kind, body, _ := strings.Cut(lines.Text(), " ")
		if judge := judges[kind]; judge == nil {
			fmt.Println("no model for", kind)
		} else if err := judge([]byte(body)); err != nil {
			fmt.Printf("%s: %v in %s\n", kind, err, body)
		}
	}
	if err := lines.Err(); err != nil {
		fmt.Println(err)
	}
}
