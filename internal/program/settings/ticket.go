package settings

import (
	"bytes"
	"encoding/json"
	"regexp"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/node/access"
)

const joinSetting = "join"

// ticketOrAddress checks a ticket as far as that needs no member, so that a bad one stops a
// start before anything is written. It returns the ticket on one line.
func ticketOrAddress(word string) (string, error) {
	if !access.IsTicket(word) {
		return peerAddress(word)
	}
	ticket, err := access.ParseTicket(word)
	if err != nil {
		return "", err
	}
	if err := access.NewCharter(ticket.Network).May(access.Holder{Pass: ticket.Pass}, access.Read, time.Now()); err != nil {
		return "", err
	}
	return ticket.Text()
}

// hasTicket reports whether a value of --join has one.
func hasTicket(join json.RawMessage) bool {
	var ways []string
	return json.Unmarshal(join, &ways) == nil && slices.ContainsFunc(ways, access.IsTicket)
}

// dropWhatATicketSays takes out the saved name and kind of a network, if a ticket is given. They
// may be those of a network that was founded by mistake. A folder with data refuses to move anyway.
func (g Given) dropWhatATicketSays(saved Values) {
	join := lookup(joinSetting)
	if hasTicket(g.flags[join]) || hasTicket(g.environment[join]) || hasTicket(g.file[join]) {
		delete(saved, lookup("network"))
		delete(saved, lookup("open"))
	}
}

// JoinsAs reports whether the saved --join is the one that is given.
func (g Given) JoinsAs(saved Values) bool {
	join := lookup(joinSetting)
	var was, is []string
	return json.Unmarshal(saved[join], &was) == nil && json.Unmarshal(g.Over(nil)[join], &is) == nil && slices.Equal(was, is)
}

var quotedTicket = regexp.MustCompile(`(?i)("+|'+)\s*skipgraph1[^"'=#]*("+|'+)`)

// allowWrappedTickets triples the quotes around each ticket that spans lines, as TOML demands.
func allowWrappedTickets(text []byte) []byte {
	return quotedTicket.ReplaceAllFunc(text, func(quoted []byte) []byte {
		if !bytes.ContainsRune(quoted, '\n') {
			return quoted
		}
		quotes := bytes.Repeat(quoted[:1], 3)
		return slices.Concat(quotes, bytes.Trim(quoted, `"'`), quotes)
	})
}

// mayHoldTicket reports a file of which no line is safe to quote: any may be a piece of a ticket.
func mayHoldTicket(text []byte) bool {
	return bytes.Contains(bytes.ToLower(text), []byte("skipgraph1"))
}
