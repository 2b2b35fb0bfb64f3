package daemon_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/graph"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

const (
	pageRows = 15
	rows     = "#rows .name"
	// drawnHosts gives the host of each node of level 0, from left to right.
	drawnHosts = `[...document.querySelectorAll('[data-level="0"] .node')].map(node => node.dataset.host)`
	// drawnLists gives each list as its level and its hosts.
	drawnLists = `[...document.querySelectorAll('[data-level] > g')].map(list => [
		list.parentNode.dataset.level, ...new Set([...list.querySelectorAll('.node')].map(node => node.dataset.host).sort()),
	].join(' ')).sort()`
)

// sharedLists works out from the membership vectors what drawnLists should give.
func sharedLists(t *testing.T, ids []string) (lists []string) {
	t.Helper()
	for level := range 64 {
		byDigits := map[uint64][]string{}
		for _, text := range slices.Sorted(slices.Values(ids)) {
			id, err := peer.Decode(text)
			must(t, err)
			digits := graph.Vector("default", ring.PeerOf(string(id))) >> (64 - level)
			byDigits[digits] = append(byDigits[digits], text)
		}
		for _, hosts := range byDigits {
			if len(hosts) > 1 {
				lists = append(lists, fmt.Sprint(level, " ", strings.Join(hosts, " ")))
			}
		}
	}
	slices.Sort(lists)
	return lists
}

func TestThePage(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	peers, names := testnet.Cluster(t, 4, "--owner"), numbered(20)
	deal(t, peers, names)
	var ids []string
	for _, p := range peers {
		ids = append(ids, p.Status().ID)
	}
	const markup = `<img src=x onerror="throw 1">`
	peers[0].Must("put", markup, "<script>throw 2</script>")
	peers[0].Must("put", "\xff/\x1b\u202e")
	b := openBrowser(t, peers[0].Page())
	b.overhearWatches()

	t.Log("names are text, whatever they hold")
	b.awaitTexts(rows, markup, "name/", `\xff/`)
	b.do(chromedp.Click("#rows .record button"))
	b.awaitTexts("#rows dd:nth-of-type(-n+3)", markup, "<script>throw 2</script>", ids[0])
	b.awaitTexts("#route code", markup)
	b.awaitTexts("main img, main script")

	t.Log("folders open by keyboard, and Back returns")
	b.press(kb.ArrowDown + kb.ArrowDown + kb.Enter)
	b.awaitTexts(rows, `\x1b\u202e`)
	b.awaitResult(`(history.back(), [])`)
	b.awaitTexts(rows, markup, "name/", `\xff/`)

	t.Log("typing narrows the names, and they come in pages")
	var inFolder []string
	for _, name := range names {
		inFolder = append(inFolder, name[len("name/"):])
	}
	b.pressSlash()
	b.press("name/")
	b.awaitTexts(rows, inFolder[:pageRows]...)
	b.do(chromedp.Click("#next"))
	b.awaitTexts(rows, inFolder[pageRows:]...)
	b.awaitTexts("#position", "20 records")
	b.pressSlash()
	b.press(kb.ArrowDown + kb.ArrowLeft)
	b.awaitTexts(rows, inFolder[:pageRows]...)
	b.press(kb.Escape + kb.End + "00001")
	b.awaitTexts(rows, inFolder[10:]...)

	t.Log("the search ends at the host of the name before")
	b.awaitTexts("#route code", names[10])
	b.awaitResult(`[...document.querySelectorAll('.search-path .host')].map(stop => stop.dataset.host).filter((_, i, all) => i == 0 || i == all.length - 1)`,
		ids[0], ids[9%len(ids)])

	t.Log("another peer's changes are pushed")
	b.awaitPushed(names[19])
	peers[2].Must("put", "name/00001x")
	b.awaitPushed("name/00001x")
	b.awaitTexts(rows, slices.Concat(inFolder[10:], []string{"00001x"})...)
	peers[2].Must("delete", "name/00001x")
	b.awaitTexts(rows, inFolder[10:]...)

	t.Log("the graph is the real one, before and after a crash")
	hosts := slices.Concat(ids[:1], slices.Repeat(ids, len(names)/len(ids)), ids[:1])
	b.awaitResult(drawnHosts, hosts...)
	b.awaitResult(drawnLists, sharedLists(t, ids)...)
	peers[3].Process.Kill()
	b.awaitTexts(fmt.Sprintf("[data-id=%q] .health", ids[3]), "declared dead")
	b.awaitResult(drawnHosts, filter(hosts, func(id string) bool { return id != ids[3] })...)
	b.awaitResult(drawnLists, sharedLists(t, ids[:3])...)
	b.awaitTexts(".link.broken, .notice:not([hidden])")
	b.awaitTexts(rows, share(inFolder, len(ids), 0, 1, 2)[8:]...)

	t.Log("nothing overflows a phone")
	b.do(chromedp.EmulateViewport(360, 740))
	b.awaitResult(`[...document.querySelectorAll('header *, section, section > *')].filter(e => e.getBoundingClientRect().right > 360).map(e => e.outerHTML)`)

	t.Log("a daemon that has stopped is not shown as well")
	peers[0].Process.Stop()
	b.awaitTexts("#state", "offline")
}

func TestThePageDrawsBuckets(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	peers, names := testnet.Cluster(t, 2, "--bucket-size", "4"), numbered(40)
	deal(t, peers, names)
	awaitSettled(t, peers, names)
	b := openBrowser(t, peers[0].Page())
	b.awaitTexts(".label.found", "first bucket")
	b.awaitResult(`[...document.querySelectorAll('.hint:not([hidden])')].map(hint => hint.id)`, "bucket-hint")

	t.Log("the last name is in the last bucket, which begins before it")
	b.pressSlash()
	b.press(names[39])
	b.awaitTexts("#route code", names[39])
	b.awaitResult(`[...document.querySelectorAll('.label')].map(label => String(label.classList.contains('found')))`, "false", "true")
}
