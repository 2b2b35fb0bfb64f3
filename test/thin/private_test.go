package thin_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// openBareTab opens a page that has only what js/test/page.ts gives it.
func openBareTab(t *testing.T) tab {
	needPackage(t)
	dir := t.TempDir()
	_, err := run(packageDir, nil, "npm", "exec", "--no", "--", "esbuild", "test/page.ts", "--bundle", "--format=esm", "--outfile="+filepath.Join(dir, "page.js"))
	must(t, err)
	must(t, os.WriteFile(filepath.Join(dir, "index.html"), []byte(`<!doctype html><script type="module" src="page.js"></script><p id="status">`), 0o600))
	return openTab(t, startChromium(t), http.FileServer(http.Dir(dir)))
}

// expect runs a call of the package, whose outcome must have the words: "done", or those of its error.
func (b tab) expect(call, words string) {
	b.Helper()
	if got := evaluate[string](b, "return outcome("+call+")"); !strings.Contains(got, words) {
		b.Errorf("%s: got %q, want %q", call, got, words)
	}
}

// The package has no check of roles or prefixes, so each refusal is the gateway's.
func TestTicketsInChromium(t *testing.T) {
	page := openBareTab(t)
	admin := testnet.Daemon(t, "--network", "team", "--gateway", "--listen", testnet.Loopback+"/ws")
	evaluate[bool](page, fmt.Sprintf(`
		window.writer = await connect({ ticket: %q })
		window.reader = await connect({ ticket: %q })
		window.stranger = await connect({ network: 'team', gateways: [%q] })
		return true`,
		admin.Invite("--role", "writer", "--prefix", "wiki/"), admin.Invite("--role", "reader", "--label", "guest"), admin.Addr()))

	page.expect(`writer.put('wiki/home', 'hello')`, "done")
	page.expect(`writer.put('wikis', '')`, `RefusedError: not permitted`)
	page.expect(`writer.delete('other')`, `only names that begin with "wiki/"`)
	page.expect(`reader.put('wiki/spam', '')`, "may not publish")
	for _, call := range []string{`get('wiki/home')`, `list().next()`, `count()`, `watch().next()`, `put('wiki/spam', '')`} {
		page.expect("stranger."+call, "admits only holders of a ticket")
	}
	must(t, admin.Lists([]string{"wiki/home"}))

	first := evaluate[string](page, `
		window.events = reader.watch({ initial: true })
		const [put, synced] = [await events.next(), await events.next()]
		return put.value.record.text + ' ' + synced.value.type`)
	if first != "hello synced" {
		t.Errorf("the reader's watch began with %q", first)
	}
	admin.Must("revoke", "guest")
	page.expect(`writer.put('wiki/later', '')`, "done")
	page.expect(`events.next()`, `"guest" has been revoked`)
	page.expect(`reader.get('wiki/home')`, `"guest" has been revoked`)
	admin.WaitStatus(func(s testnet.Status) bool { return s.GatewayWatches == 0 })
}

func TestChromiumAndTheProgramGiveTheSignatureVectorsAnswers(t *testing.T) {
	page := openBareTab(t)
	var file struct {
		Network string
		Vectors []struct {
			About string
			Valid bool
			Row   map[string]string
		}
	}
	text, err := os.ReadFile("../../protocol/testdata/signatures.json")
	must(t, err)
	if must(t, json.Unmarshal(text, &file)); len(file.Vectors) == 0 {
		t.Fatal("there are no vectors")
	}
	program := testnet.NewPeer(t)
	for _, v := range file.Vectors {
		row, err := json.Marshal(v.Row)
		must(t, err)
		inChromium := evaluate[bool](page, fmt.Sprintf(`return verify(%q, %s)`, file.Network, row))
		byProgram := program.Pipe(string(row), "verify", "--network", file.Network, "-").Err() == nil
		if inChromium != v.Valid || byProgram != v.Valid {
			t.Errorf("%s: valid is %t in Chromium, and %t by the program", v.About, inChromium, byProgram)
		}
	}
}
