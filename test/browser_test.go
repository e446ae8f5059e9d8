//go:build peers

package test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

// browser is a headless Chromium, driven by WebDriver.
type browser struct {
	site    *site
	session string
}

// WebDriver's codes for keys.
const tabKey, enterKey, escapeKey = "\ue004", "\ue007", "\ue00c"

type object = map[string]any

func (s *site) startBrowser() *browser {
	port := rig.Port()
	s.serve("chromedriver", "started successfully", "chromedriver", fmt.Sprint("--port=", port))
	flags := strings.Fields("--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync --disable-dev-shm-usage")
	flags = append(flags, "--user-data-dir="+filepath.Join(s.Dir, "profile"), "--host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE 127.0.0.1")
	if os.Geteuid() == 0 { // it will not start otherwise
		flags = append(flags, "--no-sandbox")
	}
	b := &browser{s, "http://" + rig.Local(port) + "/session"}
	var created struct{ SessionID string }
	b.do(http.MethodPost, "", object{"capabilities": object{"alwaysMatch": object{"goog:chromeOptions": object{"binary": must(exec.LookPath("chromium")), "args": flags}}}}, &created)
	b.session += "/" + created.SessionID
	s.t.Cleanup(func() { b.do(http.MethodDelete, "", object{}, nil) })
	return b
}

func (b *browser) do(method, path string, command object, result any) {
	b.site.t.Helper()
	res := must(http.DefaultClient.Do(must(http.NewRequest(method, b.session+path, bytes.NewReader(must(json.Marshal(command))))))) //nolint:noctx // the last one comes after the test's context has ended
	defer res.Body.Close()
	var answer struct{ Value json.RawMessage }
	if err := json.NewDecoder(res.Body).Decode(&answer); err != nil || res.StatusCode != http.StatusOK {
		b.site.t.Fatalf("%s: %v %s", path, err, answer.Value)
	}
	if result != nil {
		b.site.check(json.Unmarshal(answer.Value, result))
	}
}

func (b *browser) open(url string) { b.do(http.MethodPost, "/url", object{"url": url}, nil) }

func (b *browser) eval(expression string) (text string) {
	b.site.t.Helper()
	b.do(http.MethodPost, "/execute/sync", object{"script": "return Promise.resolve(" + expression + ").then(String)", "args": []string{}}, &text)
	return text
}

// await waits until an element shows some text.
func (b *browser) await(id, text string) {
	b.site.t.Helper()
	var shown string
	err := rig.Until(func() bool {
		shown = b.eval(fmt.Sprintf("(e => e.checkVisibility() && e.innerText)(document.getElementById(%q))", id))
		return strings.Contains(shown, text)
	})
	if err != nil {
		b.site.t.Fatalf("#%s lacks %q:\n%s", id, text, shown)
	}
}

func (b *browser) press(keys string) {
	var actions []object
	for _, key := range keys {
		actions = append(actions, object{"type": "keyDown", "value": string(key)}, object{"type": "keyUp", "value": string(key)})
	}
	b.do(http.MethodPost, "/actions", object{"actions": []object{{"type": "key", "id": "keyboard", "actions": actions}}}, nil)
}

// tabTo presses Tab until the focus is on an element that a selector matches.
func (b *browser) tabTo(selector string) {
	b.site.t.Helper()
	for range 40 {
		if b.eval(fmt.Sprintf("document.activeElement.matches(%q)", selector)) == "true" {
			return
		}
		b.press(tabKey)
	}
	b.site.t.Fatalf("the keyboard does not reach %s", selector)
}

// look requires the page to fit a width. With TEST_SCREENSHOTS it saves a picture in that folder.
func (b *browser) look(name string, width int) {
	resize := func(height any) {
		b.do(http.MethodPost, "/goog/cdp/execute", object{"cmd": "Emulation.setDeviceMetricsOverride", "params": object{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false}}, nil)
	}
	resize(400)
	resize(json.Number(b.eval("document.documentElement.scrollHeight")))
	if over := b.eval("document.documentElement.scrollWidth - innerWidth"); over != "0" {
		b.site.t.Errorf("%s is %s pixels too wide", name, over)
	}
	if dir := os.Getenv("TEST_SCREENSHOTS"); dir != "" {
		var png []byte
		b.do(http.MethodGet, "/screenshot", object{}, &png)
		b.site.check(os.WriteFile(filepath.Join(dir, name+".png"), png, 0o600))
	}
}
