package door

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"

	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/node/access/pb"
	"github.com/skipgraph/skipgraph/internal/node/conns"
	"github.com/skipgraph/skipgraph/protocol"
)

// This file has the two sides of the door protocol: a Knock, an Answer, and perhaps Entries.

// maxKnock is all that is read from a stranger. maxCharter fits access.MaxPasses, with their revocations.
const maxKnock, maxCharter = 16 << 10, 2 * protocol.MaxFrame

// ErrOtherNetwork means that a peer has no door to this network, or none yet.
var ErrOtherNetwork = errors.New("it is not in the ticket's network, or has not started its node yet")

// Knock exchanges proofs and charters on a connection. Callers share one that is under way.
func (d *Door) Knock(ctx context.Context, conn network.Conn) error {
	outcome := d.knocks.DoChan(conn.ID(), func() (any, error) {
		_, err := d.knock(conn, false)
		return nil, err
	})
	select {
	case result := <-outcome:
		return result.Err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (d *Door) knock(conn network.Conn, wantsUsers bool) (answer *pb.Answer, err error) {
	err = d.tasks.Do(func() error {
		ctx, cancel := context.WithTimeout(d.tasks.Ctx, timing.Request)
		defer cancel()
		raw, negotiated, err := conns.OpenStream(ctx, conn, d.protocol)
		if err != nil {
			return err
		}
		return exchange(ctx, raw, negotiated, func(s *stream) (err error) {
			answer, err = d.ask(ctx, s, wantsUsers)
			return err
		})
	})
	if errors.Is(err, multistream.ErrNotSupported[libp2p.ID]{}) {
		err = ErrOtherNetwork
	}
	return answer, err
}

func (d *Door) ask(ctx context.Context, s *stream, wantsUsers bool) (*pb.Answer, error) {
	// The proof names the network, so it is only for a peer that has accepted the protocol.
	if _, err := s.negotiated.Read(nil); err != nil {
		return nil, err
	}
	self, digest, answer := d.self.Load(), d.digest(), new(pb.Answer)
	if err := s.send(&pb.Knock{Proof: self.proof, Digest: digest, WantsUsers: wantsUsers}); err != nil {
		return nil, err
	}
	if err := s.receive(answer, maxCharter); err != nil {
		return nil, err
	}
	d.learn(ctx, answer.Entries...)
	if answer.Refusal != "" {
		return nil, d.refusal(answer.Refusal)
	}
	holder, err := d.network.Verify(s.raw.Conn().RemotePeer(), answer.Proof)
	if err != nil {
		return nil, err
	}
	d.learn(ctx, answer.Proof.Pass)
	if answer.Differs {
		digest = []byte{} // until it has been sent what it lacks
	}
	d.guests.add(guest{holder: holder, conn: s.raw.Conn(), shown: self, digest: digest})
	charter := d.Charter()
	refusal := charter.May(holder, access.Read, time.Now())
	if !answer.Differs {
		return answer, refusal
	}
	lacking := charter.Lacking(answer.Entries)
	if refusal != nil {
		lacking = revocationOf(charter, holder)
	}
	if err := errors.Join(s.send(&pb.Entries{Entries: lacking}), s.awaitEnd()); err != nil || refusal != nil {
		return nil, errors.Join(refusal, err)
	}
	sum := charter.Digest()
	d.guests.hasCharter(holder.Peer, sum[:])
	return answer, nil
}

// refusal prefers what this peer can see for itself to another's words, which anybody could send.
func (d *Door) refusal(words string) error {
	if err := d.May(d.host.ID(), access.Read); err != nil {
		return err
	}
	const longest = 300
	return fmt.Errorf("it refuses this peer's ticket: %+.*q", longest, words)
}

func (d *Door) serve(raw network.Stream) {
	err := d.tasks.Do(func() error {
		ctx, cancel := context.WithTimeout(d.tasks.Ctx, timing.Request)
		defer cancel()
		return exchange(ctx, raw, raw, func(s *stream) error { return d.answer(ctx, s) })
	})
	if err != nil {
		conns.Abort(raw)
		d.log.Debug("a knock has failed", "peer", raw.Conn().RemotePeer(), "err", err)
	}
}

func (d *Door) answer(ctx context.Context, s *stream) error {
	knock, self := new(pb.Knock), d.self.Load()
	if err := s.receive(knock, maxKnock); err != nil {
		return err
	}
	holder, err := d.network.Verify(s.raw.Conn().RemotePeer(), knock.Proof)
	if err != nil {
		return s.refuse(&pb.Answer{Refusal: strings.ToValidUTF8(err.Error(), "?")})
	}
	d.learn(ctx, knock.Proof.Pass)
	charter := d.Charter()
	if err := charter.May(holder, access.Read, time.Now()); err != nil {
		// It is expelled only when it has been told.
		defer d.guests.add(guest{holder: holder, conn: s.raw.Conn()})
		return s.refuse(&pb.Answer{Refusal: err.Error(), Entries: revocationOf(charter, holder)})
	}
	d.guests.add(guest{holder: holder, conn: s.raw.Conn(), shown: self, digest: knock.Digest})
	sum, answer := charter.Digest(), &pb.Answer{Proof: self.proof}
	if answer.Differs = len(knock.Digest) > 0 && !bytes.Equal(knock.Digest, sum[:]); answer.Differs {
		end, err := d.turns.take(ctx, holder.Peer)
		if err != nil {
			return err
		}
		defer end()
		answer.Entries = charter.Envelopes()
	}
	if knock.WantsUsers && charter.May(holder, access.Administer, time.Now()) == nil {
		answer.Users = encodeUsers(d.guests.allUsers())
	}
	if err := s.send(answer); err != nil || !answer.Differs {
		return err
	}
	news := new(pb.Entries)
	if err := s.receive(news, maxCharter); err != nil {
		return err
	}
	d.guests.hasCharter(holder.Peer, sum[:])
	d.learn(ctx, news.Entries...)
	return nil
}

// digest is nil for a visitor, which keeps no charter.
func (d *Door) digest() []byte {
	if d.ledger.store == nil {
		return nil
	}
	sum := d.Charter().Digest()
	return sum[:]
}

// learn is Amend for entries from another peer, whose trouble is not this one's.
func (d *Door) learn(ctx context.Context, envelopes ...[]byte) {
	if err := d.Amend(ctx, envelopes...); err != nil {
		d.log.Debug("cannot take in entries of the charter", "err", err)
	}
}

func revocationOf(charter *access.Charter, holder access.Holder) [][]byte {
	if envelope := charter.Revocation(holder.Pass.Key); envelope != nil {
		return [][]byte{envelope}
	}
	return nil
}

func encodeUsers(all []Users) (out []*pb.Users) {
	for _, u := range all {
		users := &pb.Users{Pass: []byte(u.Pass)}
		for _, id := range u.Peers {
			users.Peers = append(users.Peers, []byte(id))
		}
		out = append(out, users)
	}
	return out
}

func addUsers(byPass map[peer.ID][]peer.ID, in []*pb.Users) {
	for _, u := range in {
		for _, raw := range u.Peers {
			if id, err := peer.IDFromBytes(raw); err == nil {
				byPass[peer.ID(u.Pass)] = append(byPass[peer.ID(u.Pass)], id)
			}
		}
	}
}
