package daemon_test

import (
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	cdpbrowser "github.com/chromedp/cdproto/browser"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

const valueShown = "#rows dd:nth-of-type(2)"

func TestThePageKeepsItsPlace(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	peers, names := testnet.Cluster(t, 1, "--bucket-size", "64"), numbered(7*pageRows)
	deal(t, peers, names)
	onPage := func(first int) (texts []string) {
		for _, name := range names[first : first+pageRows] {
			texts = append(texts, strings.TrimPrefix(name, "name/"))
		}
		return texts
	}
	b := openBrowser(t, peers[0].Page())
	b.awaitTexts(rows, "name/")
	b.do(chromedp.Click("#rows .row"))
	for page := range 6 {
		b.awaitTexts(rows, onPage(page*pageRows)...)
		b.do(chromedp.Click("#next"))
	}
	b.awaitTexts(rows, onPage(6*pageRows)...)
	b.do(chromedp.Click("#rows .row"))
	atThePlace := func() {
		t.Helper()
		b.awaitTexts("#position", "105 records")
		b.awaitTexts("#rows dd:nth-of-type(1)", names[6*pageRows])
	}
	atThePlace()

	t.Log("Back and a reload return to the page and the open record")
	b.do(chromedp.Click("#crumbs a"))
	b.awaitTexts(rows, "name/")
	b.awaitResult(`(history.back(), [])`)
	atThePlace()
	b.do(chromedp.Reload())
	atThePlace()

	t.Log("Previous skips no name, though one has arrived")
	peers[0].Must("put", names[5*pageRows]+"x")
	b.do(chromedp.Click("#previous"))
	b.awaitTexts(rows, slices.Concat([]string{onPage(5 * pageRows)[0] + "x"}, onPage(5 * pageRows)[1:])...)
	for page := 4; page >= 0; page-- {
		b.do(chromedp.Click("#previous"))
		b.awaitTexts(rows, onPage(page*pageRows+1)...)
	}
	b.do(chromedp.Click("#previous"))
	b.awaitTexts(rows, onPage(0)...)
}

func TestThePageGivesExactValues(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	p := testnet.Daemon(t)
	text, binary := "{\r\n\t\"é\": 1\r\n}\r\n"+strings.Repeat("line\n", 40), "\x00\xff\r\n\x80"
	for name, value := range map[string]string{"b-text": text, "c-binary": binary} {
		line := fmt.Sprintf(`{"name":%q,"value_base64":%q}`, name, base64.StdEncoding.EncodeToString([]byte(value)))
		must(t, p.Pipe(line, "import", "-").Err())
	}
	b, downloads := openBrowser(t, p.Page()), t.TempDir()
	_, err := chromedp.Call(b.tab, cdpbrowser.SetDownloadBehavior, cdpbrowser.SetDownloadBehaviorParams{Behavior: "allow", DownloadPath: downloads})
	must(t, err)
	b.awaitTexts(rows, "b-text", "c-binary")

	t.Log("text is shown and copied as it is, by keyboard")
	b.awaitResult(`(window.copied = [], navigator.clipboard.writeText = async text => copied.push(text), [])`)
	b.pressSlash()
	b.press(kb.ArrowDown + kb.Enter)
	b.awaitTexts(valueShown, text)
	b.press(kb.Tab + kb.Enter + kb.Tab + kb.Enter)
	b.awaitResult("copied", "b-text", text)
	b.awaitTexts("#outcome", "Copied the value.")
	b.awaitResult(`(document.querySelector('[data-field=publisher]').focus(), [])`)
	b.press(kb.Enter)
	b.awaitResult("copied", "b-text", text, p.Status().ID)

	t.Log("selection, focus and scroll outlast a change to another row")
	b.awaitResult(fmt.Sprintf(`(window.shown = document.querySelector(%q), shown.scrollTop = 100, getSelection().setBaseAndExtent(shown.firstChild, 4, shown.firstChild, 7), [])`, valueShown))
	p.Must("put", "a-new", "row")
	b.awaitTexts(rows, "a-new", "b-text", "c-binary")
	b.awaitResult(`[shown.isConnected, shown.scrollTop, getSelection(), document.activeElement.ariaLabel].map(String)`, "true", "100", `"é"`, "Copy the publisher")

	t.Log("other bytes are downloaded")
	b.do(chromedp.Click("#rows li:last-child .row"))
	b.awaitTexts(valueShown, `\x00\xff\x0d\x0a\x80`)
	b.awaitTexts("[data-field=value]", "Download")
	b.do(chromedp.Click("[data-field=value]"))
	testnet.Eventually(t, testnet.Patience, func() error {
		got, err := os.ReadFile(filepath.Join(downloads, "c-binary"))
		if err == nil && string(got) != binary {
			err = fmt.Errorf("the file holds %q", got)
		}
		return err
	})

	t.Log("on a phone, long names show the end in which they differ")
	stem := strings.Repeat("m", 37)
	p.Must("put", stem+"20260101")
	p.Must("put", stem+"20260102")
	b.do(chromedp.EmulateViewport(360, 740))
	b.awaitResult(`[...document.querySelectorAll('#rows .name :last-child')].filter(end => end.getBoundingClientRect().right <= end.closest('li').getBoundingClientRect().right).slice(3).map(end => end.textContent)`,
		"mmmm20260101", "mmmm20260102")
}

func TestThePageHoldsRowsInUse(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	p := testnet.Daemon(t)
	var names []string
	for i := range pageRows - 2 {
		names = append(names, fmt.Sprintf("m%02d", i))
	}
	deal(t, []*testnet.Peer{p}, slices.Concat(names, []string{"y/0", "z"}))
	b := openBrowser(t, p.Page())
	b.awaitTexts(rows, slices.Concat(names, []string{"y/", "z"})...)
	b.do(chromedp.Click("#rows li:last-child .row"))
	b.awaitTexts("#rows dd:nth-of-type(1)", "z")
	const focused = `[document.activeElement.querySelector('.name').textContent]`

	t.Log("the open record stays, with its selection and focus")
	b.awaitResult(`(getSelection().selectAllChildren(document.querySelector('#rows dd')), [])`)
	p.Must("put", "a")
	b.awaitTexts(rows, slices.Concat([]string{"a"}, names, []string{"y/", "z"})...)
	b.awaitResult(`[String(getSelection())]`, "z")
	b.awaitResult(focused, "z")
	p.Must("put", "z", "changed")
	b.awaitTexts(valueShown, "changed")

	t.Log("so does a folder that has the focus")
	b.press(kb.ArrowUp)
	p.Must("put", "b")
	b.awaitTexts(".held .name", "y/", "z")
	b.awaitResult(focused, "y/")

	t.Log("a reload finds the open record, and Next skips nothing")
	b.do(chromedp.Reload())
	b.awaitTexts(".held .name", "z")
	b.awaitTexts(valueShown, "changed")
	b.do(chromedp.Click("#next"))
	b.awaitTexts(rows, "y/", "z")

	t.Log("a deleted record is not held")
	b.awaitResult(`(history.back(), [])`)
	b.awaitTexts(".held .name", "z")
	p.Must("delete", "z")
	b.awaitTexts(rows, slices.Concat([]string{"a", "b"}, names)...)
}

func TestThePageTakesItsTokenFromTheLink(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	p := testnet.Daemon(t)
	p.Must("put", "secret")
	const shown = `[String(document.body.innerText.includes("secret")), location.hash]`
	b := openBrowser(t, p.Status().API)
	b.awaitTexts("#state", "needs the token")
	b.awaitResult(shown, "false", "")

	b.awaitResult(fmt.Sprintf(`(location.href = %q, [])`, p.Page()))
	b.awaitResult(shown, "true", "")
	b.do(chromedp.Navigate(p.Status().API + "/?again"))
	b.awaitResult(shown, "true", "")
}
