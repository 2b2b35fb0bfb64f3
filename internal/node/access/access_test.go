package access

import (
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/skipgraph/skipgraph/internal/node/access/pb"
)

var now = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newAdmin() Credentials { return must(AdminOf("photos", NewKey())) }

func newID() peer.ID { return must(IDOf(NewKey())) }

func TestWhoMayDoWhat(t *testing.T) {
	admin, self, other, held, named, namedElsewhere := newAdmin(), newID(), newID(), newID(), newID(), newID()
	charter, holders := NewCharter(admin.Network), map[string]Holder{"admin": {Peer: self, Pass: admin.Pass}}
	for _, terms := range []Pass{
		{Label: "reader", Role: Reader},
		{Label: "writer", Role: Writer},
		{Label: "prefixed", Role: Writer, Prefix: "a/", Publisher: named},
		{Label: "phone", Role: Writer, Publisher: namedElsewhere},
		{Label: "host", Role: Host},
		{Label: "expired", Role: Writer, Expires: now},
		{Label: "expiring", Role: Reader, Expires: now.Add(time.Millisecond)},
		{Label: "revoked", Role: Host},
	} {
		c := must(admin.Issue(terms))
		charter, holders[terms.Label] = must(charter.Merge(c.Envelope())), Holder{Peer: self, Pass: c.Pass, Publishers: []peer.ID{held, namedElsewhere}}
	}
	// A key stays bound although the only pass that names it is revoked.
	charter = must(charter.Merge(must(admin.Revoke(holders["revoked"].Pass.Key)), must(admin.Revoke(holders["phone"].Pass.Key))))
	unasked := must(charter.Merge(must(admin.Set(charter, RecoverAfter, "1h", now))))

	for name, test := range map[string]struct {
		in  *Charter
		act Act
		may string
	}{
		"read":                            {charter, Read, "admin host writer prefixed reader expiring"},
		"publish as itself":               {charter, Publish("b", self), "admin host writer"},
		"publish under the prefix":        {charter, Publish("a/1", self), "admin host writer prefixed"},
		"publish with a key that it has":  {charter, Publish("a/1", held), "admin host writer prefixed"},
		"publish another's record":        {charter, Publish("a/1", other), "admin host"},
		"publish with a named key":        {charter, Publish("a/1", named), "admin prefixed"},
		"the same, outside the prefix":    {charter, Publish("b", named), "admin"},
		"publish with a lost phone's key": {charter, Publish("a/1", namedElsewhere), "admin"},
		"serve":                           {charter, Serve, "admin host"},
		"administer":                      {unasked, Administer, "admin"},
		"recover":                         {charter, Recover, "admin"},
		"recover, if the charter says so": {unasked, Recover, "admin host"},
	} {
		for label, holder := range holders {
			want := map[string]error{"expired": ErrExpired, "revoked": ErrRevoked, "phone": ErrRevoked}[label]
			if want == nil && !slices.Contains(strings.Fields(test.may), label) {
				want = ErrForbidden
			}
			if got := test.in.May(holder, test.act, now); !errors.Is(got, want) {
				t.Errorf("%s, for %s: got %v, want %v", name, label, got, want)
			}
		}
	}
}

func TestOnlyAnAdminMayRunUnderTheIDOfANamedKey(t *testing.T) {
	admin, key := newAdmin(), newID()
	phone, reader := must(admin.Issue(Pass{Label: "phone", Role: Writer, Publisher: key})), must(admin.Issue(Pass{Label: "reader", Role: Reader}))
	charter := must(NewCharter(admin.Network).Merge(phone.Envelope()))
	for pass, want := range map[Pass]error{phone.Pass: ErrForbidden, reader.Pass: ErrForbidden, admin.Pass: nil} {
		if got := charter.May(Holder{Peer: key, Pass: pass}, Read, now); !errors.Is(got, want) {
			t.Errorf("for %s: got %v, want %v", pass.Label, got, want)
		}
	}
}

func TestTermsThatMakeNoPass(t *testing.T) {
	for want, terms := range map[string]Pass{
		"cannot expire":     {Label: "x", Role: Host, Expires: now},
		"only a writer":     {Label: "x", Role: Reader, Prefix: "a/"},
		"no use for":        {Label: "x", Role: Reader, Publisher: newID()},
		"printable":         {Label: "x\x1b[2J", Role: Reader},
		"no ticket makes":   {Label: "x", Role: Admin},
		"or is labelled so": {Label: "admin", Role: Reader},
	} {
		if _, err := newAdmin().Issue(terms); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestAProofIsOfUseOnlyToItsPeer(t *testing.T) {
	admin, self, thief, key := newAdmin(), newID(), newID(), NewKey()
	network, writer := admin.Network, must(admin.Issue(Pass{Label: "x", Role: Writer}))
	holdings := []Holding{must(network.Hold(self, key))}
	proof := must(writer.Prove(self, holdings))
	if h := must(network.Verify(self, proof)); h.Pass.Label != "x" || !slices.Equal(h.Publishers, []peer.ID{must(IDOf(key))}) {
		t.Errorf("got %+v", h)
	}
	sameKey := must(AdminOf("documents", admin.key))
	selfMade := must(issue(network.Name, writer.key, Pass{Label: "admin", Role: Admin}, writer.key))
	for name, forged := range map[string]*pb.Proof{
		"a copy":                   proof,
		"none":                     nil,
		"a copied holding":         must(writer.Prove(thief, holdings)),
		"the admin's pass":         {Pass: admin.Envelope(), Signature: must(writer.Prove(thief, nil)).Signature},
		"a pass of its own making": must(selfMade.Prove(thief, nil)),
		"another network's":        must(newAdmin().Prove(thief, nil)),
		"another name's":           must(sameKey.Prove(thief, nil)),
		"a revocation for a pass":  {Pass: must(admin.Revoke(writer.Pass.Key)), Signature: must(writer.Prove(thief, nil)).Signature},
	} {
		if h, err := network.Verify(thief, forged); err == nil {
			t.Errorf("%s passed as %+v", name, h)
		}
	}
}

func TestChartersMergeAlikeInAnyOrder(t *testing.T) {
	admin := newAdmin()
	empty, pass := NewCharter(admin.Network), must(admin.Issue(Pass{Label: "x", Role: Host}))
	first := must(admin.Set(empty, Replicas, "4", now))
	// Two admins set one key at one moment, each after the first, with clocks that are behind.
	later := must(empty.Merge(first))
	entries := [][]byte{
		pass.Envelope(), must(admin.Revoke(pass.Pass.Key)), admin.Envelope(), first,
		must(admin.Set(later, Replicas, "5", now.Add(-time.Hour))), must(admin.Set(later, Replicas, "7", now.Add(-time.Hour))),
	}
	want, random := must(empty.Merge(entries...)), rand.New(rand.NewPCG(1, 2))
	if replicas := want.Over(Settings{Replicas: 3}).Replicas; replicas != 5 && replicas != 7 || len(want.Labelled("x")) > 0 || len(want.Passes()) != 1 {
		t.Errorf("it has %d replicas, and the passes %v", replicas, want.Passes())
	}
	for range 50 {
		random.Shuffle(len(entries), func(i, j int) { entries[i], entries[j] = entries[j], entries[i] })
		got := empty
		for _, entry := range entries {
			got = must(got.Merge(entry))
		}
		if got.Digest() != want.Digest() || must(got.Merge(entries...)) != got {
			t.Fatal("another order gave another charter")
		}
	}
	for name, entry := range map[string][]byte{
		"another network's":      must(newAdmin().Revoke(pass.Pass.Key)),
		"the admin's revocation": must(admin.Revoke(admin.Network.Key)),
		"a padded one":           protowire.AppendVarint(protowire.AppendTag(slices.Clone(first), 99, protowire.VarintType), 1),
	} {
		if got, err := empty.Merge(first, entry); err == nil || got != empty {
			t.Errorf("%s was taken", name)
		}
	}
}

func TestAnEntryThatIsRepeatedIsCheckedOnce(t *testing.T) {
	admin := newAdmin()
	charter := NewCharter(admin.Network)
	cost := func(copies int) float64 {
		return testing.AllocsPerRun(1, func() { must(charter.Merge(slices.Repeat([][]byte{admin.Envelope()}, copies)...)) })
	}
	if one, many := cost(1), cost(1000); many > 10*one {
		t.Errorf("one takes %v allocations, and a thousand copies %v", one, many)
	}
}

func TestSettingsAreChecked(t *testing.T) {
	for _, bad := range [][2]string{{"colour", "red"}, {Replicas, "0"}, {Replicas, "17"}, {MaxTTL, "-1s"}, {MaxTTL, "3"}, {BucketSize, "x"}, {Deny, "nobody"}} {
		if err := new(Settings).Set(bad[0], bad[1]); err == nil || !strings.Contains(err.Error(), bad[0]) {
			t.Errorf("%v: got %v", bad, err)
		}
	}
	s := Settings{Replicas: 5, BucketSize: 9, MaxRecordsPerPublisher: 7, MaxTTL: time.Hour, RebalanceAfter: time.Minute, RecoverAfter: time.Second, Deny: []peer.ID{newID()}}
	var copied Settings
	for _, key := range SettingKeys {
		if err := copied.Set(key, s.Get(key)); err != nil || copied.Get(key) != s.Get(key) {
			t.Errorf("%s came back as %q, %v", key, copied.Get(key), err)
		}
	}
}

// FuzzCharter signs what it is given too, since no mutation of an envelope would get past its signature.
func FuzzCharter(f *testing.F) {
	admin := newAdmin()
	pass := must(admin.Issue(Pass{Label: "x", Role: Writer, Prefix: "a/", Expires: now, Publisher: newID()}))
	f.Add(pass.Envelope())
	f.Add(must(proto.Marshal(&pb.Entry{Pass: pass.Pass.encode()})))
	f.Add(must(proto.Marshal(&pb.Entry{Setting: &pb.Setting{Key: Replicas, Value: "5", Seq: 1}})))
	f.Add(must(proto.Marshal(&pb.Entry{Revocation: &pb.Revocation{Key: []byte(pass.Pass.Key)}})))
	f.Fuzz(func(t *testing.T, data []byte) {
		envelopes := [][]byte{data}
		if e := new(pb.Entry); proto.Unmarshal(data, e) == nil {
			envelopes = append(envelopes, must(seal(admin.key, admin.Network.Name, e)))
		}
		for _, envelope := range envelopes {
			c, _ := NewCharter(admin.Network).Merge(envelope)
			if again, err := NewCharter(admin.Network).Merge(c.Envelopes()...); err != nil || again.Digest() != c.Digest() {
				t.Errorf("a charter does not read its own entries back: %v", err)
			}
			if s := c.Over(Settings{Replicas: 3}); s.Replicas < 1 {
				t.Errorf("got %+v", s)
			}
			for _, p := range c.Passes() {
				if c.May(Holder{Pass: p}, Administer, now) == nil {
					t.Errorf("%+v makes an admin", p)
				}
			}
		}
	})
}
