package daemon_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// marks gives each part of the page that says it is behind, with the first word of what it says.
const marks = `[...document.querySelectorAll('.mark:not([hidden])')].map(mark => mark.id + ' ' + mark.textContent.split(' ')[0])`

func TestThePageSaysWhenItIsBehind(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	peers := testnet.Cluster(t, 3, "--owner")
	deal(t, peers, []string{"a/0", "a/1", "a/2", "b/0", "b/1", "b/2"})
	b := openBrowser(t, peers[0].Page())
	b.awaitTexts(rows, "a/", "b/")
	b.awaitTexts("#member-list .badge", "A", "B", "C")
	b.awaitTexts("#route code", "a/") // only a part that has been answered can go stale

	t.Log("the page's daemon is frozen")
	peers[0].Process.Suspend()
	b.awaitTexts("#state", "offline")
	b.awaitResult(marks, "names-mark stale", "graph-mark stale", "members-mark stale")
	b.do(chromedp.Click("#rows .row"))
	b.awaitResult(marks, "names-mark loading", "graph-mark stale", "members-mark stale")
	b.awaitTexts(rows)
	peers[0].Process.Resume()
	b.awaitTexts(rows, "0", "1", "2")
	b.awaitTexts("#state", "ready")
	b.awaitResult(marks)

	t.Log("it is restarted, and the page goes on")
	peers[0].Process.Stop()
	b.awaitTexts("#state", "offline")
	peers[0].Start()
	b.awaitTexts("#state", "ready")
	b.awaitTexts(rows, "0", "1", "2")

	t.Log("a peer that the page needs is frozen")
	second, err := chromedp.Run(b.tab, chromedp.Evaluate[string](`document.querySelectorAll('#member-list li')[1].dataset.id`))
	must(t, err)
	frozen := peers[slices.IndexFunc(peers, func(p *testnet.Peer) bool { return p.Status().ID == second })]
	frozen.Process.Suspend()
	b.awaitTexts("#partial:not([hidden])", "Names may be missing: no answer from B.")
	b.do(chromedp.EmulateViewport(360, 740))
	b.awaitResult(`[...document.querySelectorAll('#route *')].filter(e => e.getBoundingClientRect().right > 360 && !e.matches('code')).map(e => e.outerHTML)`)

	t.Log("it dies, and keeps its letter after a reload")
	frozen.Process.Kill()
	b.awaitTexts(fmt.Sprintf("[data-id=%q] .health", second), "declared dead")
	b.do(chromedp.Reload())
	b.awaitTexts(fmt.Sprintf("[data-id=%q] .badge", second), "B")
}

// legibleNames gives the characters of each name that are neither cut off nor under an ellipsis.
const legibleNames = `[...document.querySelectorAll('#rows .name')].map(name => [...name.children].map(part => {
	const box = part.getBoundingClientRect(), range = new Range(), text = part.lastChild;
	const edge = Math.min(box.right - (part.scrollWidth > part.clientWidth ? 8 : 0), name.closest('li').getBoundingClientRect().right);
	return [...part.textContent].filter((_, i) => {
		range.setStart(text, i);
		range.setEnd(text, i + 1);
		return range.getBoundingClientRect().right <= edge + 0.5;
	}).join('');
}).join(''))`

func TestThePageTellsNamesApart(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	peers, filler := testnet.Cluster(t, 1), strings.Repeat("-", 40)
	var names []string
	for i := range pageRows {
		names = append(names,
			fmt.Sprintf("middle/holiday-in-rome-summer-2026-IMG_00%02d-edited-final.jpeg", i),
			fmt.Sprint("twice/", filler, i/3, filler, i%3, filler),
			fmt.Sprint("often/", filler, i/8, filler, i/4%2, filler, i/2%2, filler, i%2, filler))
	}
	deal(t, peers, names)
	b := openBrowser(t, peers[0].Page())
	b.do(chromedp.EmulateViewport(360, 740))
	for _, folder := range []string{"middle/", "twice/", "often/"} {
		b.awaitResult(fmt.Sprintf(`(location.hash = %q, [])`, folder))
		b.awaitResult(`[...new Set([...document.querySelectorAll('#rows .name')].map(name => name.title.split('/')[0] + '/'))]`, folder)
		b.awaitResult(`[String(new Set(`+legibleNames+`).size)]`, fmt.Sprint(pageRows))
	}
}

func TestThePageSaysWhenItHasFailed(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	p := testnet.Daemon(t)
	p.Must("put", "n/0")
	b := openBrowser(t, p.Page())
	b.awaitResult(`(location.hash = 'n/?after=garbage', [])`)
	b.awaitResult(`[String(document.querySelector('#trouble').textContent.includes('cursor is damaged'))]`, "true")
	b.awaitResult(marks, "names-mark failed")
	b.awaitTexts("#empty a", "Go to the first page")
	b.do(chromedp.Click("#empty a"))
	b.awaitTexts(rows, "0")
	b.awaitResult(marks)
	b.awaitTexts(".notice:not([hidden]), #empty:not([hidden])")
}
