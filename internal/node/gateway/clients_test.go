package gateway

import (
	"fmt"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/peer"
)

func TestClientsTogetherAreBounded(t *testing.T) {
	cs := newClients(connmgr.NullConnMgr{}, "")
	var last *client
	for i := range maxClients {
		var err error
		if last, err = cs.enter(peer.ID(fmt.Sprint(i))); err != nil {
			t.Fatal(err)
		}
	}
	if _, err := cs.enter("one more"); err == nil || !strings.Contains(refusalOf(err).Reason, "at most 1024 clients") {
		t.Errorf("got %v", err)
	}
	cs.exit(last)
	if _, err := cs.enter("one more"); err != nil {
		t.Error(err)
	}
}
