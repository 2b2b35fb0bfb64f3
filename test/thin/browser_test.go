package thin_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

const entries = 3000

// tab has a page open, from an origin and so with a key of its own.
type tab struct {
	*testing.T
	ctx context.Context
}

func startChromium(t *testing.T) context.Context {
	options := []chromedp.ExecAllocatorOption{
		chromedp.ExecPath(testnet.Tool(t, "chromium")), chromedp.Flag("no-sandbox", os.Getuid() == 0),
		// Nothing may leave the machine: no name is resolved, and WebRTC announces none by mDNS.
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.Flag("disable-features", "WebRtcHideLocalIpsWithMdns,MediaRouter"),
	}
	for _, flag := range []string{
		"headless", "disable-gpu", "no-first-run", "disable-background-networking", "disable-component-update", "disable-sync",
		"disable-background-timer-throttling", "disable-renderer-backgrounding", "allow-loopback-in-peer-connection",
		"ignore-certificate-errors", // of the page and of the secure WebSocket, which no authority has signed
	} {
		options = append(options, chromedp.Flag(flag, true))
	}
	allocator, stop := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(stop)
	browser, closeBrowser := chromedp.NewContext(allocator)
	t.Cleanup(closeBrowser)
	must(t, chromedp.Do(browser))
	return browser
}

// guestBook serves the page, and tells it how to get in.
func guestBook(ticket string, gateways []string) http.Handler {
	site := http.NewServeMux()
	site.Handle("/", http.FileServer(http.Dir(packageDir+"/guestbook/public")))
	site.HandleFunc("/network.json", func(w http.ResponseWriter, _ *http.Request) {
		list, _ := json.Marshal(gateways)
		_, _ = fmt.Fprintf(w, `{"ticket":%q,"gateways":%s}`, ticket, list)
	})
	return site
}

func openTab(t *testing.T, browser context.Context, site http.Handler) tab {
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", "script-src 'self'")
		site.ServeHTTP(w, r)
	}))
	t.Cleanup(server.Close)
	return openAddress(t, browser, server.URL)
}

func openAddress(t *testing.T, browser context.Context, address string) tab {
	ctx, closeTab := chromedp.NewContext(browser)
	t.Cleanup(closeTab)
	must(t, chromedp.Do(ctx, chromedp.Navigate(address)))
	return tab{t, ctx}
}

// helpers are what the scripts of a test can use. until waits for a change of the page
// after which a condition holds, and gives the time of that.
const helpers = `
	const $ = id => document.getElementById(id)
	const texts = () => [...document.querySelectorAll('#entries p')].map(p => p.textContent)
	const until = condition => new Promise(resolve => {
		const look = () => { if (condition()) { observer.disconnect(); resolve(Date.now()) } }
		const observer = new MutationObserver(look)
		observer.observe(document.body, { childList: true, subtree: true, attributes: true })
		look()
	})
	const turn = async id => {
		const [first] = texts()
		$(id).click()
		await until(() => texts()[0] !== first)
		return texts()
	}
`

// evaluate runs the body of an async function.
func evaluate[T any](b tab, body string) T {
	b.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, testnet.Patience)
	defer cancel()
	result, err := chromedp.Run(ctx, chromedp.Evaluate[T]("(async () => {"+helpers+body+"})()", chromedp.EvalAwaitPromise))
	if err != nil {
		status, _ := chromedp.Run(b.ctx, chromedp.Evaluate[string](`document.getElementById('status').textContent`))
		b.Fatalf("%s: %v\nthe page says: %s", body, err, status)
	}
	return result
}

func (b tab) awaitFirst(text string) (at int64) {
	b.Helper()
	return evaluate[int64](b, fmt.Sprintf(`return until(() => texts()[0] === %q)`, text))
}

// sign writes an entry, and returns how long the other tab took to show it.
func (b tab) sign(text string, other tab) time.Duration {
	b.Helper()
	began := evaluate[int64](b, fmt.Sprintf(`$('text').value = %q; $('sign').requestSubmit(); return Date.now()`, text))
	return time.Duration(other.awaitFirst(text)-began) * time.Millisecond
}

func (b tab) readAllPages() []string {
	b.Helper()
	return evaluate[[]string](b, `
		const all = texts()
		while (!$('older').disabled) all.push(...await turn('older'))
		return all`)
}

func TestTwoTabsOverWebRTC(t *testing.T) {
	if !testnet.IsInside() {
		needPackage(t)
		t.Setenv("SKIPGRAPH_PROGRAM", testnet.Program(t))
	}
	// The daemon's WebRTC library joins the multicast group of mDNS, which must not be the machine's.
	if testnet.Inside(t, "10.9.0.0/24") {
		shareAGuestBook(t, "webrtc-direct", "--listen", "/ip4/127.0.0.1/udp/0/webrtc-direct")
	}
}

func TestTwoTabsOverWebTransport(t *testing.T) {
	needPackage(t)
	shareAGuestBook(t, "webtransport", "--listen", "/ip4/127.0.0.1/udp/0/quic-v1/webtransport")
}

func TestTwoTabsOverSecureWebSocket(t *testing.T) {
	needPackage(t)
	cert, key := testnet.Certificate(t, "127.0.0.1")
	shareAGuestBook(t, "tls/ws", "--listen", "/ip4/127.0.0.1/tcp/0/tls/ws", "--tls-cert", cert, "--tls-key", key)
}

func shareAGuestBook(t *testing.T, transport string, listen ...string) {
	browser := startChromium(t)
	member := testnet.Daemon(t, "--network", "guestbook")
	var gateways []*testnet.Peer
	var addrs []string
	for range 2 {
		g := testnet.Daemon(t, append([]string{"--join", member.Contact(), "--gateway", "--listen", testnet.Loopback}, listen...)...)
		own := g.Status().Addrs
		gateways, addrs = append(gateways, g), append(addrs, own[slices.IndexFunc(own, func(a string) bool { return strings.Contains(a, transport) })])
	}
	want, table := []string{"from the second", "<b>from the first</b>"}, "name\tvalue\n"
	for i := entries; i > 0; i-- {
		want = append(want, fmt.Sprint("entry ", i))
		table += fmt.Sprintf("entries/%s\tentry %d\n", time.Unix(int64(i), 0).UTC().Format(time.RFC3339), i)
	}
	must(t, member.Pipe(table, "import", "-", "--format", "tsv").Err())
	// While the new buckets are being filled, a watch that begins may have to list them all.
	testnet.Eventually(t, testnet.Patience, func() error { return member.Run("check").Err() })

	site := guestBook(member.Invite("--role", "writer", "--prefix", "entries/"), addrs)
	first, second := openTab(t, browser, site), openTab(t, browser, site)
	first.awaitFirst(want[2])
	second.awaitFirst(want[2])
	gateways[0].WaitStatus(func(s testnet.Status) bool { return s.GatewayWatches == 2 })
	t.Logf("an entry showed in the other tab after %v and %v", first.sign(want[1], second), second.sign(want[0], first))
	second.awaitFirst(want[0])
	for _, b := range []tab{first, second} {
		if mine := evaluate[int](b, `return document.querySelectorAll('#entries button').length`); mine != 1 {
			t.Errorf("a tab takes %d entries for its own", mine)
		}
	}
	if got := first.readAllPages(); !slices.Equal(got, want) {
		t.Errorf("the pages have %d entries, from %q", len(got), got[:3])
	}
	if used, spare := gateways[0].Status(), gateways[1].Status(); used.GatewayClients != 2 || spare.GatewayClients != 0 {
		t.Errorf("the gateways have %d and %d clients", used.GatewayClients, spare.GatewayClients)
	}

	// A page keeps its key.
	must(t, chromedp.Do(second.ctx, chromedp.Reload()))
	second.awaitFirst(want[0])
	evaluate[int64](second, `document.querySelector('#entries button').click(); return until(() => document.querySelector('.state').textContent === 'deleted')`)
	must(t, chromedp.Do(second.ctx, chromedp.Reload()))
	second.awaitFirst(want[1])

	if transport == "tls/ws" { // over UDP, a client learns of a crash only by its patience
		gateways[0].Process.Kill()
		member.Must("put", "entries/9999", "after the crash")
		second.awaitFirst("after the crash")
	}
}
