package agree

import (
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cockroachdb/datadriven"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
)

func votersOf(names ...string) (voters descriptor.Voters) {
	for _, name := range names {
		voters = append(voters, descriptor.Voter{Host: ring.PeerOf(name), Store: 1})
	}
	return voters
}

// changeOf returns a change that is known by a name.
func changeOf(name string) *descriptor.Change {
	successor := descriptor.New(descriptor.Descriptor{Span: ring.AllNames, Voters: votersOf(name)})
	return &descriptor.Change{Successors: []*descriptor.Descriptor{successor}}
}

func nameOf(c *descriptor.Change) string { return c.Successors[0].Voters[0].Host.ID() }

func ballotText(b Ballot) string { return fmt.Sprint(b.Round, b.Host) }

func requestText(r Request) string {
	if r.Change == nil {
		return fmt.Sprintf("%v (%s)", r.Step, ballotText(r.Ballot))
	}
	return fmt.Sprintf("%v %s (%s)", r.Step, nameOf(r.Change), ballotText(r.Ballot))
}

func acceptorText(a Acceptor) string {
	switch {
	case a.Decided:
		return "knows that " + nameOf(a.Change) + " is decided"
	case a.Sealed():
		return fmt.Sprintf("has promised (%s), and is sealed by %s (%s)", ballotText(a.Promised), nameOf(a.Change), ballotText(a.Accepted))
	case a.Promised == Ballot{}:
		return "has promised nothing"
	}
	return fmt.Sprintf("has promised (%s)", ballotText(a.Promised))
}

// transcript is the voters of one bucket, and the latest attempt of each.
type transcript struct {
	voters    descriptor.Voters
	acceptors []Acceptor
	proposers map[string]*Proposer
	out       strings.Builder
}

// ask puts a proposer's request to some voters. The rest are silent.
func (tr *transcript) ask(t *testing.T, name string, asked []string) {
	p, replies := tr.proposers[name], make([]*Reply, len(tr.voters))
	fmt.Fprintf(&tr.out, "%s: %s\n", name, requestText(p.Request()))
	for _, voter := range asked {
		i := tr.voters.IndexOf(ring.PeerOf(voter))
		replies[i] = new(tr.acceptors[i].Handle(p.Request()))
		verb := map[bool]string{true: "grants", false: "refuses"}[replies[i].Granted]
		fmt.Fprintf(&tr.out, "  %s %s: it %s\n", voter, verb, acceptorText(replies[i].Acceptor))

		// Each voter restarts after each reply.
		r := descriptor.NewDecoder(tr.acceptors[i].Append(nil))
		if stored := ReadAcceptor(r); r.Close() != nil || !reflect.DeepEqual(stored, tr.acceptors[i]) {
			t.Fatalf("%+v is read back as %+v, %v", tr.acceptors[i], stored, r.Close())
		}
	}
	if outcome := p.Advance(replies); outcome == Stalled {
		fmt.Fprintf(&tr.out, "  stalled: the next attempt must pass (%s)\n", ballotText(p.Highest))
	} else if outcome != Continue {
		fmt.Fprintf(&tr.out, "  %v\n", outcome)
	}
}

func (tr *transcript) run(t *testing.T, command string, args []string) {
	switch command {
	case "voters":
		tr.voters, tr.acceptors, tr.proposers = votersOf(args...), make([]Acceptor, len(args)), map[string]*Proposer{}
	case "propose":
		round, err := strconv.ParseUint(args[1], 10, 64)
		if err != nil {
			t.Fatal(err)
		}
		var wish *descriptor.Change
		if len(args) > 2 {
			wish = changeOf(args[2])
		}
		tr.proposers[args[0]] = NewProposer(tr.voters, Ballot{round, ring.PeerOf(args[0])}, wish)
	case "ask":
		tr.ask(t, args[0], args[slices.Index(args, "->")+1:])
	case "state":
		for i, v := range tr.voters {
			fmt.Fprintf(&tr.out, "%v %s\n", v.Host, acceptorText(tr.acceptors[i]))
		}
	default:
		t.Fatalf("unknown command %q", command)
	}
}

// Each line under "run" is one of these. Rewrite the expected output with -rewrite.
//
//	voters NAME...               begins afresh
//	propose NAME ROUND [CHANGE]  begins an attempt
//	ask NAME -> VOTER...         takes its next step, which only these voters hear
//	state                        shows the acceptors
func TestTranscripts(t *testing.T) {
	datadriven.Walk(t, "testdata", func(t *testing.T, path string) {
		tr := &transcript{}
		datadriven.RunTest(t, path, func(t *testing.T, d *datadriven.TestData) string {
			tr.out.Reset()
			for line := range strings.Lines(d.Input) {
				words := strings.Fields(line)
				tr.run(t, words[0], words[1:])
			}
			return tr.out.String()
		})
	})
}
