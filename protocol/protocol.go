// Package protocol defines what skipgraph peers agree on: the libp2p protocol
// IDs, the limits, and the signed record. The messages are in package pb, and
// docs/protocol.md says how they are used.
package protocol

import (
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"
)

const (
	// Version is that of the protocols between members, and is part of their IDs. All
	// members of a network must have the same.
	Version = "2.0.0"
	// GatewayVersion is that of the protocols for thin clients, which upgrade in their own time.
	GatewayVersion = "1.0.0"
	// HelloID is the protocol on which a peer says which networks it serves.
	HelloID libp2p.ID = "/skipgraph/" + Version + "/hello"
	// GraphPrefix starts the protocol ID of a network. A fingerprint of the
	// network's name and settings completes it, so peers that disagree on any of
	// them cannot open a stream to each other.
	GraphPrefix = "/skipgraph/" + Version + "/graph/"
	// Service is the name under which a resource manager accounts for the streams.
	Service = "skipgraph"
)

// GatewayID returns the protocol on which a gateway serves a network to thin clients.
func GatewayID(network string) libp2p.ID {
	sum := sha256.Sum256([]byte(network))
	return libp2p.ID(fmt.Sprintf("/skipgraph/%s/gateway/%x", GatewayVersion, sum[:16]))
}

// DoorID returns the protocol on which the peers of a private network, and its thin clients,
// show each other their passes. key is the public half of the network key.
func DoorID(network string, key peer.ID) libp2p.ID {
	sum := sha256.Sum256([]byte(string(key) + network))
	return libp2p.ID(fmt.Sprintf("/skipgraph/%s/door/%x", GatewayVersion, sum[:16]))
}

// Limits, in bytes.
const (
	// MaxName is the length of the longest name.
	MaxName = 1024
	// MaxValue is the length of the longest value.
	MaxValue = 64 << 10
	// MaxNetwork is the length of the longest network name.
	MaxNetwork = 255
	// MaxFrame is the length of the longest message.
	MaxFrame = 4 << 20
)

// ErrLimit is wrapped by every error about a name or value of the wrong length.
var ErrLimit = errors.New("past a limit")

// CheckName returns an error unless name is 1 to MaxName bytes long.
func CheckName(name string) error {
	if name == "" || len(name) > MaxName {
		return fmt.Errorf("%w: the name has %d bytes, and a name must have 1 to %d", ErrLimit, len(name), MaxName)
	}
	return nil
}

// CheckValue returns an error if value is longer than MaxValue.
func CheckValue(value []byte) error {
	if len(value) > MaxValue {
		return fmt.Errorf("%w: the value has %d bytes, and a value may have at most %d (64 KiB); publish a link to the data instead",
			ErrLimit, len(value), MaxValue)
	}
	return nil
}
