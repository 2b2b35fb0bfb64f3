package thin_test

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/chromedp"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func (b tab) await(condition string) {
	b.Helper()
	evaluate[int64](b, "return until(() => "+condition+")")
}

func (b tab) awaitStatus(start string) {
	b.Helper()
	b.await(fmt.Sprintf(`$('status').textContent.startsWith(%q)`, start))
}

// awaitTop waits until the first entries are these, each as its text and its state.
func (b tab) awaitTop(want ...string) {
	b.Helper()
	b.await(fmt.Sprintf(`[...$('entries').children].slice(0, %d).map(li => (li.querySelector('p').textContent + ' ' + li.querySelector('.state').textContent).trim()).join('|') === %q`,
		len(want), strings.Join(want, "|")))
}

func (b tab) submit(text string) {
	b.Helper()
	evaluate[bool](b, fmt.Sprintf(`$('text').value = %q; $('sign').requestSubmit(); return true`, text))
}

// buttonOf returns the middle of an entry's button.
func (b tab) buttonOf(text string) [2]float64 {
	b.Helper()
	return evaluate[[2]float64](b, fmt.Sprintf(`
		const box = $('entries').children[texts().indexOf(%q)].querySelector('button').getBoundingClientRect()
		return [box.x + box.width / 2, box.y + box.height / 2]`, text))
}

// click presses the mouse as the nth click of a series.
func (b tab) click(at [2]float64, nth int64) {
	b.Helper()
	for _, kind := range []input.DispatchMouseEventType{"mousePressed", "mouseReleased"} {
		_, err := chromedp.Call(b.ctx, input.DispatchMouseEvent, input.DispatchMouseEventParams{Type: kind, X: at[0], Y: at[1], Button: "left", ClickCount: nth})
		must(b.T, err)
	}
}

// holdNextWrite stops the page's WebSocket at the first frame that is large enough for a signed record. The page's
// "held" then resolves, and its "release" lets go. Muting the line earlier would keep the write's stream from opening.
func (b tab) holdNextWrite() {
	b.Helper()
	evaluate[bool](b, `
		const socket = WebSocket.prototype, send = socket.send, queue = []
		window.held = new Promise(resolve => {
			socket.send = function (data) {
				if (queue.length === 0 && data.byteLength < 170) return send.call(this, data)
				const copy = new Uint8Array(data)
				queue.push(() => send.call(this, copy))
				resolve(true)
			}
		})
		window.release = () => {
			socket.send = send
			for (const go of queue) go()
		}
		return true`)
}

func awaitValues(t *testing.T, p *testnet.Peer, want ...string) {
	t.Helper()
	testnet.Eventually(t, testnet.Patience, func() error {
		var got []string
		for _, line := range p.Must("list", "entries/", "--reverse").Lines() {
			_, value, _ := strings.Cut(line, "\t")
			got = append(got, value)
		}
		if !slices.Equal(got, want) {
			return fmt.Errorf("the index has %q, want %q", got, want)
		}
		return nil
	})
}

// addEntries has the daemon publish entries that are later than any visitor's, and returns their texts, newest first.
func addEntries(t *testing.T, p *testnet.Peer, from, to int) (texts []string) {
	t.Helper()
	table := "name\tvalue\n"
	for i := to; i >= from; i-- {
		texts = append(texts, fmt.Sprint("entry ", i))
		table += fmt.Sprintf("entries/%s\tentry %d\n", time.Date(3000, 1, 1, 0, 0, i, 0, time.UTC).Format(time.RFC3339), i)
	}
	must(t, p.Pipe(table, "import", "-", "--format", "tsv").Err())
	return texts
}

func TestTheGuestBookOnABadLine(t *testing.T) {
	needPackage(t)
	browser := startChromium(t)
	gateway := testnet.Daemon(t, "--network", "guestbook", "--gateway", "--listen", testnet.Loopback+"/ws")
	line := newLine(t, gateway.Addr())
	b := openTab(t, browser, guestBook(gateway.Invite("--role", "writer", "--prefix", "entries/", "--label", "visitors"), []string{line.addr}))

	t.Log("with no gateway, each entry shows its state and is kept, also over a reload")
	b.awaitStatus("Offline. The page keeps trying")
	b.submit("one")
	b.submit("two")
	b.awaitTop("two not sent yet", "one not sent yet")
	must(t, chromedp.Do(b.ctx, chromedp.Reload()))
	b.awaitTop("two not sent yet", "one not sent yet")
	b.await(`!document.body.innerText.includes('127.0.0.1')`)

	t.Log("the page begins when a gateway does")
	line.mend(t)
	b.awaitStatus("Connected")
	b.awaitTop("two", "one")
	awaitValues(t, gateway, "two", "one")

	t.Log("the reply is lost, and signing again makes no second entry")
	b.holdNextWrite()
	b.submit("three")
	evaluate[bool](b, `return held`)
	line.mute.Store(true)
	evaluate[bool](b, `release(); return true`)
	b.awaitTop("three sending…")
	awaitValues(t, gateway, "three", "two", "one")
	line.cut()
	b.awaitTop("three not sent yet")
	b.submit("three")
	line.mend(t)
	b.awaitTop("three", "two", "one")
	b.awaitStatus("Connected")
	awaitValues(t, gateway, "three", "two", "one")

	t.Log("a double click deletes one entry, and Undo brings it back")
	at := b.buttonOf("three")
	press := func() {
		testnet.Eventually(t, testnet.Patience, func() error {
			b.click(at, 1)
			if evaluate[bool](b, `return document.querySelector('.state').textContent.includes('press again')`) {
				return errors.New("the list has only just moved")
			}
			return nil
		})
	}
	press()
	b.awaitTop("three deleted", "two", "one")
	b.click(at, 2)
	awaitValues(t, gateway, "two", "one")
	press()
	b.awaitTop("three", "two", "one")
	awaitValues(t, gateway, "three", "two", "one")

	t.Log("a click as an entry arrives deletes no other, and the selection stays")
	at = b.buttonOf("two")
	evaluate[bool](b, `
		getSelection().selectAllChildren($('entries').children[2].firstChild)
		window.arrival = until(() => texts()[0] === 'entry 1').then(() => performance.now())
		return true`)
	added := addEntries(t, gateway, 1, 1)
	moved := evaluate[[]string](b, fmt.Sprintf(`
		const arrived = await arrival
		const [clientX, clientY] = [%v, %v], target = document.elementFromPoint(clientX, clientY)
		const click = new MouseEvent('click', { clientX, clientY, detail: 1 })
		target.dispatchEvent(Object.defineProperty(click, 'timeStamp', { value: arrived + 200 }))
		await null
		return [target.textContent, target.parentNode.firstChild.textContent, String(getSelection()), String(document.querySelectorAll('.struck').length)]`, at[0], at[1]))
	if !slices.Equal(moved, []string{"Delete", "three", "one", "0"}) {
		t.Errorf("the button under the pointer, its entry, the selection and the deleted are %q", moved)
	}

	t.Log("right-to-left text has its own direction")
	b.submit("مرحبا Go!")
	b.await(`[...document.querySelectorAll('#entries p:dir(rtl)')].map(p => p.textContent).join() === 'مرحبا Go!'`)

	t.Log("the refused click is still said, after the list has been drawn again")
	b.awaitTop("entry 1", "مرحبا Go!", "three the list has just moved: press again for this entry")

	t.Log("entries that arrive while the reader pages back each appear once")
	want := slices.Concat(addEntries(t, gateway, 2, 50), added)
	b.awaitTop(want[:25]...)
	evaluate[[]string](b, `return turn('older')`)
	b.awaitTop(want[25:]...)
	want = slices.Concat(addEntries(t, gateway, 51, 60), want)
	got := evaluate[[]string](b, `
		const all = texts()
		while (!$('newer').disabled) all.unshift(...await turn('newer'))
		return all`)
	if !slices.Equal(got, want) {
		t.Errorf("the pages have %q", got)
	}

	t.Log("a revoked ticket is said, and so is what it leaves unsent")
	gateway.Must("revoke", "visitors")
	b.awaitStatus("The book is closed to this page")
	b.submit("late")
	b.await(`[...document.querySelectorAll('.state')].some(state => state.textContent.startsWith('not sent: the ticket'))`)

	t.Log("a start that fails says so")
	openTab(t, browser, guestBook("mistyped", nil)).awaitStatus("The guest book could not start")
	openTab(t, browser, http.FileServer(http.Dir(packageDir+"/guestbook/public"))).awaitStatus("The guest book could not start: its settings")
}

func TestTheGuestBookOutlivesItsProgram(t *testing.T) {
	const programVariable = "SKIPGRAPH_TEST_GUESTBOOK"
	if !testnet.IsInside() {
		needPackage(t)
		t.Setenv(programVariable, filepath.Join(t.TempDir(), "guestbook"))
		_, err := run(".", nil, "go", "build", "-ldflags=-w", "-o", os.Getenv(programVariable), "../../examples/guestbook")
		must(t, err)
	}
	// It has fixed ports, and listens for WebRTC.
	if !testnet.Inside(t, "10.9.0.0/24") {
		return
	}
	dir := t.TempDir()
	start := func() *testnet.Process {
		book := testnet.Start(t, exec.Command(os.Getenv(programVariable), "-page", packageDir+"/guestbook/public", "-dir", dir))
		book.WaitOutput("The guest book is at")
		return book
	}
	book, browser := start(), startChromium(t)
	b := openAddress(t, browser, "http://127.0.0.1:8080")
	b.awaitStatus("Connected")
	b.submit("before")
	b.awaitTop("before")
	book.Stop()
	b.submit("meanwhile")
	start()
	b.awaitTop("meanwhile", "before")
	must(t, chromedp.Do(b.ctx, chromedp.Reload()))
	b.awaitTop("meanwhile", "before")
}
