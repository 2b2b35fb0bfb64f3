package main

import (
	"errors"
	"math"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/skipgraph/skipgraph/protocol"
)

// arguments accepts from least to most arguments, and otherwise shows the usage line.
func arguments(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < least:
			return usagef("an argument is missing: %s", cmd.UseLine())
		case len(args) > most:
			return usagef("unexpected argument %q: %s", args[most], cmd.UseLine())
		}
		return nil
	}
}

// optional returns the argument at i, or "" if there is none.
func optional(args []string, i int) string {
	if i < len(args) {
		return args[i]
	}
	return ""
}

func checkName(name string) error {
	if name == "" {
		return usagef("NAME is empty; a name is 1 to %d bytes", protocol.MaxName)
	}
	return protocol.CheckName(name)
}

// neverEmpty are the flags where an unset shell variable would widen a query, open a
// network that was meant to be closed, or choose another peer.
var neverEmpty = []string{"dir", "network", "psk", "allow", "deny", "writers", "new-psk", "config"}

func refuseEmpty(flags *pflag.FlagSet) error {
	for _, name := range neverEmpty {
		if flags.Changed(name) && flags.Lookup(name).Value.String() == "" {
			return usagef("--%s is empty; give it a value, or leave the flag out", name)
		}
	}
	return nil
}

// addresses is a flag of multiaddresses: repeated, or with commas between them.
type addresses struct {
	list    *[]string
	ofPeers bool // each must end in its peer's ID
}

func (a addresses) Type() string { return "multiaddr" }

func (a addresses) String() string { return strings.Join(*a.list, ",") }

func (a addresses) Set(texts string) error {
	example := "/ip4/192.0.2.7/tcp/4001"
	if a.ofPeers {
		example += "/p2p/12D3KooW…; `skipgraph status` on that peer prints its addresses"
	}
	for text := range strings.SplitSeq(texts, ",") {
		addr, err := ma.NewMultiaddr(strings.TrimSpace(text))
		if err != nil {
			return errors.New("not a multiaddress such as " + example)
		}
		if _, id := peer.SplitAddr(addr); a.ofPeers && id == "" {
			return errors.New("it lacks its last part, /p2p/ and the peer's ID, as in " + example)
		}
		*a.list = append(*a.list, addr.String())
	}
	return nil
}

// peerIDs is a flag of peer IDs: repeated, or with commas between them.
type peerIDs []string

func (ids *peerIDs) Type() string { return "ID" }

func (ids *peerIDs) String() string { return strings.Join(*ids, ",") }

func (ids *peerIDs) Set(texts string) error {
	if texts == "" {
		return errors.New("--publisher is empty; give it a value, or leave the flag out")
	}
	for text := range strings.SplitSeq(texts, ",") {
		if err := checkPeerID(text); err != nil {
			return err
		}
		*ids = append(*ids, text)
	}
	return nil
}

func checkPeerID(text string) error {
	if _, err := peer.Decode(text); err != nil {
		return usagef("%.60q is not a peer ID such as 12D3KooW…; `skipgraph list --long` shows each record's publisher", text)
	}
	return nil
}

// byteSize is a flag such as 500MB.
type byteSize int64

func (b *byteSize) Type() string { return "size" }

func (b *byteSize) String() string { return strconv.FormatInt(int64(*b), 10) }

func (b *byteSize) Set(text string) error {
	size, err := humanize.ParseBytes(text)
	if err != nil || size > math.MaxInt64 {
		return errors.New("not a size such as 500MB or 2GiB")
	}
	*b = byteSize(size)
	return nil
}
