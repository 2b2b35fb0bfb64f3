package contacts

import (
	"strconv"
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

func TestStrangersCannotFillTheDirectory(t *testing.T) {
	d, friend := NewDirectory(nil), ring.PeerOf("friend")
	d.MarkHeard(friend, true)
	strangers := make([]ring.Peer, max(maxContacts, maxMentioned)+1)
	for i := range strangers {
		strangers[i] = ring.PeerOf(strconv.Itoa(i))
	}
	d.Mentioned(strangers, friend)
	if !d.IsMember(friend) {
		t.Error("peers that were only named pushed out a member")
	}
	for _, p := range strangers {
		d.MarkHeard(p, true)
	}
	if d.contacts.Len() != maxContacts || d.mentions.Len() != maxMentioned {
		t.Errorf("%d contacts, %d mentioned", d.contacts.Len(), d.mentions.Len())
	}
}
