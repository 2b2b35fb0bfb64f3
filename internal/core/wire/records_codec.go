package wire

import (
	"errors"
	"math"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
	"github.com/skipgraph/skipgraph/protocol/pb"
)

func (e *encoder) rows(r Rows) *pb.Rows {
	if len(r.Records) == 0 {
		return nil
	}
	return &pb.Rows{Bodies: column(r.Records, e.record), Ages: column(r.Ages, milliseconds)}
}

func (d *decoder) rows(m *pb.Rows, record func([]byte) protocol.Record) Rows {
	d.require(len(m.GetAges()) == 0 || len(m.GetAges()) == len(m.GetBodies()), "its rows and their ages differ in number")
	return Rows{Records: each(d, m.GetBodies(), record), Ages: each(d, m.GetAges(), duration)}
}

func milliseconds(d time.Duration) uint64 { return uint64(max(d.Milliseconds(), 0)) }

// duration leaves room to add a few.
func duration(milliseconds uint64) time.Duration {
	return time.Duration(min(milliseconds, math.MaxInt64/4/uint64(time.Millisecond))) * time.Millisecond
}

// record adds a record's key and returns its body.
func (e *encoder) record(r protocol.Record) []byte {
	e.key(ring.Key{Name: r.Name, Publisher: ring.PeerOf(string(r.Publisher))})
	start := len(e.bodies)
	e.bodies = r.AppendBody(e.bodies)
	return e.bodies[start:]
}

// record joins the next key to a body.
func (d *decoder) record(body []byte) protocol.Record {
	r, err := d.parseRecord(body)
	if err != nil {
		d.require(false, err.Error())
	}
	return r
}

// offered is record, but lets one through that is past a limit. That is an honest
// client's mistake, and the host answers it with the reason.
func (d *decoder) offered(body []byte) protocol.Record {
	r, err := d.parseRecord(body)
	if err != nil && !errors.Is(err, protocol.ErrLimit) {
		d.require(false, err.Error())
	}
	return r
}

// parseRecord clones the name, since stores keep records.
func (d *decoder) parseRecord(body []byte) (protocol.Record, error) {
	k := d.key()
	return protocol.ParseBody(strings.Clone(k.Name), peer.ID(k.Publisher.ID()), body)
}

// printable makes another peer's text fit for an error, which may reach a terminal.
func printable(text []byte) string {
	return strings.Map(func(r rune) rune {
		if r == utf8.RuneError || !unicode.IsPrint(r) {
			return '?'
		}
		return r
	}, string(text))
}
