package daemon_test

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// browser is one tab of headless Chromium. It fails the test if the page throws
// an exception, or asks anything of another origin.
type browser struct {
	*testing.T
	tab context.Context

	mu     sync.Mutex
	faults []string
}

func openBrowser(t *testing.T, link string) *browser {
	t.Helper()
	origin, _, _ := strings.Cut(link, "/#")
	options := []chromedp.ExecAllocatorOption{chromedp.ExecPath(testnet.Tool(t, "chromium")), chromedp.Flag("no-sandbox", os.Getuid() == 0)}
	for _, flag := range []string{
		"headless", "disable-gpu", "disable-quic", "no-first-run", "disable-background-networking", "disable-component-update", "disable-sync",
	} {
		options = append(options, chromedp.Flag(flag, true))
	}
	b := &browser{T: t}
	chromium, stop := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(stop)
	tab, closeTab := chromedp.NewContext(chromium, chromedp.WithListener(func(event any) { b.note(event, origin) }))
	t.Cleanup(func() {
		closeTab()
		b.mu.Lock()
		defer b.mu.Unlock()
		for _, fault := range b.faults {
			t.Error(fault)
		}
	})
	b.tab = tab
	must(t, chromedp.Do(tab)) // the browser lives as long as its first context
	b.do(chromedp.EmulateViewport(1280, 800), chromedp.Navigate(link))
	return b
}

func (b *browser) note(event any, origin string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch e := event.(type) {
	case *runtime.EventExceptionThrown:
		b.faults = append(b.faults, "the page threw: "+e.ExceptionDetails.Exception.Description)
	case *network.EventRequestWillBeSent:
		if !strings.HasPrefix(e.Request.URL, origin+"/") {
			b.faults = append(b.faults, "the page asked for "+e.Request.URL)
		}
	}
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.Helper()
	ctx, cancel := context.WithTimeout(b.tab, testnet.Patience)
	defer cancel()
	must(b.T, chromedp.Do(ctx, steps...))
}

func (b *browser) press(keys string) {
	b.Helper()
	b.do(chromedp.KeyEvent(keys))
}

// pressSlash sends the key as one event, as a keyboard does, so that the page
// can keep it from being typed.
func (b *browser) pressSlash() {
	b.Helper()
	_, err := chromedp.Call(b.tab, input.DispatchKeyEvent, input.DispatchKeyEventParams{Type: input.DispatchKeyEventTypeKeyDown, Key: "/", Text: "/"})
	must(b.T, err)
}

// awaitResult waits until a script, which gives an array of strings, gives want.
func (b *browser) awaitResult(script string, want ...string) {
	b.Helper()
	testnet.Eventually(b, healingTime, func() error {
		got, err := chromedp.Run(b.tab, chromedp.Evaluate[[]string](script))
		if err == nil && !slices.Equal(got, want) {
			err = fmt.Errorf("%s\ngives %q,\nwant  %q", script, got, want)
		}
		return err
	})
}

// awaitTexts waits until the elements that match have exactly these texts.
func (b *browser) awaitTexts(selector string, want ...string) {
	b.Helper()
	b.awaitResult(fmt.Sprintf("[...document.querySelectorAll(%q)].map(e => e.textContent)", selector), want...)
}

// overhearWatches keeps a copy of what the page's later watches receive.
func (b *browser) overhearWatches() {
	b.Helper()
	b.awaitResult(`(() => {
		const ask = window.fetch;
		window.pushed = "";
		window.fetch = async (address, options) => {
			const response = await ask(address, options);
			if (address.startsWith("v1/watch")) {
				const copy = response.clone().body.pipeThrough(new TextDecoderStream());
				copy.pipeTo(new WritableStream({ write(text) { window.pushed += text; } })).catch(() => {});
			}
			return response;
		};
		return [];
	})()`)
}

func (b *browser) awaitPushed(name string) {
	b.Helper()
	b.awaitResult(fmt.Sprintf(`[String(window.pushed.includes('"name":"%s"'))]`, name), "true")
}
