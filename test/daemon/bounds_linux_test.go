package daemon_test

import (
	"encoding/binary"
	"errors"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2pprotocol "github.com/libp2p/go-libp2p/core/protocol"
	"golang.org/x/sync/errgroup"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
	"github.com/skipgraph/skipgraph/protocol"
)

// refusalTime is what "within seconds" allows on a busy machine. libp2p itself
// gives a stream 10 s to name its protocol.
const refusalTime = 30 * time.Second

// capped runs the command with 512 MB of writable memory. The kernel refuses it
// more, upon which a Go program dies.
func capped(cmd *exec.Cmd) *exec.Cmd {
	shell := exec.Command("sh", append([]string{"-c", `ulimit -d 500000 && exec "$@"`, "sh"}, cmd.Args...)...)
	shell.Env = cmd.Env
	return shell
}

// letters is one endless line.
type letters struct{}

func (letters) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = 'x'
	}
	return len(p), nil
}

func hugeLine() io.Reader { return io.LimitReader(letters{}, 200<<20) }

// stranger is a libp2p host with no limits of its own, connected to the daemon.
type stranger struct {
	host.Host
	daemon peer.ID
	graph  libp2pprotocol.ID
}

func newStranger(t *testing.T, p *testnet.Peer) stranger {
	t.Helper()
	h, err := libp2p.New(libp2p.NoListenAddrs, libp2p.ResourceManager(&network.NullResourceManager{}))
	must(t, err)
	t.Cleanup(func() { _ = h.Close() })
	info, err := peer.AddrInfoFromString(p.Addr())
	must(t, err)
	must(t, h.Connect(t.Context(), *info))
	spoken, err := h.Peerstore().GetProtocols(info.ID)
	must(t, err)
	i := slices.IndexFunc(spoken, func(id libp2pprotocol.ID) bool { return strings.HasPrefix(string(id), protocol.GraphPrefix) })
	if i < 0 {
		t.Fatalf("the daemon speaks only %v", spoken)
	}
	return stranger{h, info.ID, spoken[i]}
}

// refused waits for the daemon to end the stream.
func refused(s network.Stream) error {
	defer func() { _ = s.Reset() }()
	_ = s.SetReadDeadline(time.Now().Add(refusalTime))
	if _, err := io.Copy(io.Discard, s); os.IsTimeout(err) {
		return errors.New("the daemon kept the stream open")
	}
	return nil
}

func TestUnderAMemoryCap(t *testing.T) {
	t.Parallel()
	p := testnet.NewPeer(t)
	p.Process = testnet.Start(t, capped(p.Command("daemon", "--open", "--listen", testnet.Loopback)))
	p.Must("status", "--wait")
	p.Must("put", "still here")
	addr, api := p.Addr(), p.Status().API
	answersOthers := func(t *testing.T) {
		t.Helper()
		must(t, testnet.NewPeer(t).Lists([]string{"still here"}, "--join", addr, "--timeout", refusalTime.String()))
	}

	t.Run("a 200 MB line", func(t *testing.T) {
		for _, format := range []string{"lines", "csv", "jsonl"} {
			command := capped(p.Command("import", "-", "--format", format))
			command.Stdin = hugeLine()
			expect(t, testnet.Start(t, command).Wait(), 1, "line 1", "1 MiB")
		}
		token, err := os.ReadFile(filepath.Join(p.Dir, "token"))
		must(t, err)
		for method, path := range map[string]string{"PUT": "/v1/records?name=a", "POST": "/v1/records/put"} {
			request, err := http.NewRequest(method, api+path, hugeLine())
			must(t, err)
			request.Header.Set("Authorization", "Bearer "+strings.TrimSpace(string(token)))
			// The daemon may hang up before its refusal is read.
			if status, body, err := fetch(request); err == nil && status != http.StatusRequestEntityTooLarge {
				t.Errorf("%s %s: %d %s", method, path, status, body)
			}
		}
		answersOthers(t)
	})

	t.Run("a frame that claims 4 GB", func(t *testing.T) {
		s := newStranger(t, p)
		for _, id := range []libp2pprotocol.ID{s.graph, protocol.HelloID} {
			stream, err := s.NewStream(t.Context(), s.daemon, id)
			must(t, err)
			_ = stream.SetWriteDeadline(time.Now().Add(refusalTime))
			sent, _ := io.Copy(stream, io.MultiReader(strings.NewReader(string(binary.AppendUvarint(nil, 4<<30))), hugeLine()))
			if err := refused(stream); err != nil || sent > protocol.MaxFrame {
				t.Errorf("%s: %v, after taking %d bytes", id, err, sent)
			}
		}
		answersOthers(t)
	})

	t.Run("10,000 stalled stream openings", func(t *testing.T) {
		testnet.Long(t)
		began, s := time.Now(), newStranger(t, p)
		var opened atomic.Int32
		var underWay sync.WaitGroup
		underWay.Add(1)
		var stalls errgroup.Group
		stalls.SetLimit(1000)
		stalls.Go(func() error {
			for i := range 10_000 {
				stalls.Go(func() error {
					if opened.Add(1) == 2000 {
						underWay.Done()
					}
					return s.stall(t, i%2 == 0)
				})
			}
			return nil
		})
		underWay.Wait()
		answersOthers(t)
		must(t, stalls.Wait())
		t.Logf("all refused after %v", time.Since(began).Round(time.Second))
		answersOthers(t)
	})

	status, err := os.ReadFile(filepath.Join("/proc", strconv.Itoa(p.Process.PID()), "status"))
	must(t, err)
	t.Logf("the daemon's peak: %s", regexp.MustCompile(`VmHWM:.*`).Find(status))
}

// stall opens a stream and goes silent, either before naming a protocol or in
// the middle of a frame.
func (s stranger) stall(t *testing.T, inFrame bool) error {
	var stream network.Stream
	var err error
	if inFrame {
		if stream, err = s.NewStream(t.Context(), s.daemon, s.graph); err == nil {
			_, _ = stream.Write(binary.AppendUvarint(nil, protocol.MaxFrame))
		}
	} else {
		stream, err = s.Network().NewStream(t.Context(), s.daemon)
	}
	if err != nil {
		return nil // refused at once
	}
	return refused(stream)
}

func TestABanIsLoggedByDefault(t *testing.T) {
	t.Parallel()
	p := testnet.NewPeer(t)
	p.Env = []string{"GOLOG_LOG_LEVEL="}
	s := newStranger(t, p.Start("--open"))
	stream, err := s.NewStream(t.Context(), s.daemon, s.graph)
	must(t, err)
	_, err = stream.Write([]byte{3, 0xff, 0xff, 0xff}) // a frame that is no protobuf
	must(t, err)
	for _, text := range []string{"banning a peer", s.ID().String(), "reason"} {
		p.Process.WaitOutput(text)
	}
}
