package daemon_test

import (
	"encoding/base64"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// wordsOnScreen gives an element's words as the eye meets them, by lines and from left to right.
// A word that is broken over two lines, or over two elements, comes as "broken".
const wordsOnScreen = `(element => {
	const words = [], walker = document.createTreeWalker(element, NodeFilter.SHOW_TEXT), range = new Range();
	while (walker.nextNode()) for (const word of walker.currentNode.data.matchAll(/\p{L}+/gu)) {
		range.setStart(walker.currentNode, word.index);
		range.setEnd(walker.currentNode, word.index + word[0].length);
		const boxes = range.getClientRects();
		words.push({ text: boxes.length > 1 ? 'broken' : word[0], x: boxes[0].left, y: boxes[0].top });
	}
	return words.sort((a, b) => Math.abs(a.y - b.y) > 8 ? a.y - b.y : a.x - b.x).map(word => word.text);
})`

func (b *browser) awaitWords(selector string, want ...string) {
	b.Helper()
	b.awaitResult(fmt.Sprintf(`[...document.querySelectorAll(%q)].flatMap(%s)`, selector, wordsOnScreen), want...)
}

func (b *browser) goTo(hash string) {
	b.Helper()
	b.awaitResult(fmt.Sprintf(`(location.hash = %q, [])`, hash))
}

// openOnly shows the details of the one record under a prefix.
func (b *browser) openOnly(prefix string) {
	b.Helper()
	b.goTo(prefix)
	b.awaitResult(fmt.Sprintf(`[...document.querySelectorAll('#rows .name')].map(name => String(name.title.startsWith(%q)))`, prefix), "true")
	b.do(chromedp.Click("#rows .row"))
}

func putAll(t *testing.T, p *testnet.Peer, records map[string]string) {
	t.Helper()
	var lines strings.Builder
	encode := base64.StdEncoding.EncodeToString
	for name, value := range records {
		fmt.Fprintf(&lines, "{\"name_base64\":%q,\"value_base64\":%q}\n", encode([]byte(name)), encode([]byte(value)))
	}
	must(t, p.Pipe(lines.String(), "import", "-").Err())
}

func TestThePageShowsTextAsItIsWritten(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	const coloured, prose = "\x1b[31mred\x1b[0m\nשלום\u200f!\n", "extraordinary circumstances necessitate considerable understanding"
	p := testnet.Daemon(t, "--owner")
	records := map[string]string{
		"he/סיכום ישיבת הנהלה": "مرحبا Go عالم", "colour/log": coloured, "prose/" + prose: prose,
		"nul/a\x00": "a\x00", `nul/a\x00`: `a\x00`, "nul/a\\\x00": `C:\Users`, `nul/b\c`: "", "dirs/אחד/שתיים/x": "",
	}
	for i := range 20 {
		records[fmt.Sprintf("twenty/holiday-in-rome-%d-summer-of-the-year-%d-edited-final.jpeg", i/5, i%5)] = ""
	}
	putAll(t, p, records)
	b := openBrowser(t, p.Page())

	t.Log("the arrow keys work on a fresh page")
	b.awaitTexts(rows, "colour/", "dirs/", "he/", "nul/", "prose/", "twenty/")
	b.press(kb.ArrowDown + kb.Enter)
	b.awaitTexts(rows, "log")

	t.Log("each name and value has its own direction")
	b.openOnly("he/")
	b.awaitWords(rows, "הנהלה", "ישיבת", "סיכום")
	b.awaitWords("#rows .value", "عالم", "Go", "مرحبا")
	b.awaitWords(valueShown, "عالم", "Go", "مرحبا")
	b.awaitWords("#rows dd:nth-of-type(1)", "he", "הנהלה", "ישיבת", "סיכום")
	b.goTo("dirs/אחד/שתיים/")
	b.awaitWords("#crumbs", "all", "names", "dirs", "אחד", "שתיים")

	t.Log("labels in the drawing keep what differs")
	b.goTo("twenty/holiday-in-rome-2")
	b.awaitResult(`(labels => [labels.length >= 20, new Set(labels).size === labels.length, labels.every(label => label.length < 25)].map(String))(
		[...document.querySelectorAll('#drawing .label')].map(label => label.textContent))`, "true", "true", "true")

	t.Log("a NUL and the text that spells it look different")
	b.goTo("nul/")
	b.awaitTexts(rows, `a\x00`, `a\\\x00`, `a\\x00`, `b\c`)
	b.awaitResult(`[...document.querySelectorAll('#rows .value')].map(value => value.textContent + ' ' + value.querySelectorAll('.escape').length)`,
		`a\x00 1`, `C:\Users 0`, `a\x00 0`, " 0")

	t.Log("colour codes and marks of direction are text, and a phone shows that it was copied")
	b.do(chromedp.EmulateViewport(360, 420))
	b.openOnly("colour/")
	b.awaitTexts(valueShown, strings.ReplaceAll(coloured, "\x1b", `\x1b`))
	b.awaitResult(`(window.copied = [], navigator.clipboard.writeText = async text => copied.push(text), [])`)
	b.do(chromedp.Click("[data-verb=Copy][data-field=value]"))
	b.awaitResult("copied", coloured)
	b.awaitResult(`(box => [outcome.textContent, String(box.top >= 0 && box.bottom <= innerHeight)])(outcome.getBoundingClientRect())`, "Copied the value.", "true")

	t.Log("lines break between words")
	b.openOnly("prose/")
	b.awaitWords(valueShown, strings.Fields(prose)...)
}

func TestThePageSearchesByPattern(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	p := testnet.Daemon(t)
	deal(t, []*testnet.Peer{p}, append(numbered(20), "lib/openssl.h", "ssl", "star*/x", "[a"))
	b := openBrowser(t, p.Page())
	search := func(text string) {
		b.awaitResult(fmt.Sprintf(`(prefix.value = %q, prefix.dispatchEvent(new Event('input')), [])`, text))
	}
	b.awaitTexts(rows, "[a", "lib/", "name/", "ssl", "star*/")

	t.Log("a folder is a prefix, whatever its name, and so is text with no star")
	b.do(chromedp.Click("#rows li:last-child .row"))
	b.awaitTexts(rows, "x")
	search("[")
	b.awaitTexts(rows, "[a")
	search("s?l")
	b.awaitTexts("#empty a", "Try it as a pattern")
	b.do(chromedp.Click("#empty a"))
	b.awaitTexts(rows, "ssl")

	t.Log("matches are kept current, also after a reload")
	search("*ssl*")
	b.awaitTexts(rows, "lib/openssl.h", "ssl")
	b.do(chromedp.Reload())
	b.awaitTexts("#position", "2 records")
	p.Must("put", "boringssl")
	b.awaitTexts(rows, "boringssl", "lib/openssl.h", "ssl")

	t.Log("they come in pages")
	search("*e/*")
	b.awaitTexts(rows, numbered(pageRows)...)
	b.press(kb.ArrowRight)
	b.awaitTexts(rows, numbered(20)[pageRows:]...)
	b.press(kb.ArrowLeft)
	b.awaitTexts(rows, numbered(pageRows)...)

	t.Log("a bad pattern's error is shown")
	search("*[a")
	b.awaitResult(`[String(trouble.hidden && !empty.hidden && empty.textContent.includes('pattern'))]`, "true")
	b.awaitTexts(rows)
}

func TestThePageOutlivesItsDaemon(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	p := testnet.Daemon(t)
	names := numbered(2 * pageRows)
	deal(t, []*testnet.Peer{p}, names)
	api, err := url.Parse(p.Status().API)
	must(t, err)
	var down atomic.Bool
	forward := httputil.NewSingleHostReverseProxy(api)
	forward.ErrorLog = log.New(io.Discard, "", 0) // the daemon is stopped at the end
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if down.Load() {
			http.Error(w, "<html>Bad Gateway</html>", http.StatusBadGateway)
		} else {
			forward.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(proxy.Close)
	b := openBrowser(t, proxy.URL+"/#token="+p.Token())
	b.goTo("?flat=1")
	b.awaitTexts(rows, names[:pageRows]...)
	b.do(chromedp.Click("#next"))
	b.awaitTexts(rows, names[pageRows:]...)

	t.Log("a proxy's error is put in words, and goes with its cause")
	down.Store(true)
	b.do(chromedp.Click("#previous"))
	b.awaitResult(`[outcome, trouble].map(said => String(/does not answer.*502/.test(said.textContent)))`, "true", "true")
	down.Store(false)
	b.awaitTexts("#outcome, #trouble", "", "")

	t.Log("no page claims a number, which earlier names would make wrong")
	earlier := map[string]string{}
	for i := range 40 {
		earlier[fmt.Sprint("early", i)] = ""
	}
	putAll(t, p, earlier)
	b.do(chromedp.Click("#previous"))
	b.awaitTexts(rows, names[:pageRows]...)
	b.awaitTexts("#position, #previous[aria-disabled=false]", "70 records", "Previous")

	t.Log("a client with no members does not say that there are no records")
	client := testnet.Daemon(t, "--join", p.Contact(), "--client")
	client.Process.Stop()
	p.Process.Stop()
	resumeOffline(client)
	b = openBrowser(t, client.Page())
	b.awaitTexts("#load", "No member answers")
	b.awaitResult(`[!partial.hidden || !trouble.hidden, /\b0 re|Nothing is published|once there are records/.test(document.body.innerText)].map(String)`, "true", "false")
}
