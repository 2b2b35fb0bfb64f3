package folder

import (
	"encoding/json"
	"os"
)

// Memory is what a peer found out for itself, and needs at its next start.
type Memory struct {
	// Ports holds the port that each listen address with port 0 got, so that
	// addresses given out stay good.
	Ports map[string]int `json:"ports,omitempty"`
	// Joined is the network that the peer was last in.
	Joined Joined `json:"joined,omitzero"`
	// Wiped names the networks whose store the folder has lost, until the peer is ready there again.
	Wiped []string `json:"wiped,omitempty"`
}

// Joined names a network, so that a peer can start again while its contacts are away.
type Joined struct {
	Network string `json:"network"`
	// Asked sums up the contacts and the key that led there. It is empty for a founder.
	Asked string `json:"asked,omitempty"`

	// The store keeps the network's settings. These are read only to migrate one that does not.
	Replicas            int  `json:"replicas,omitempty"`
	Alphabet            int  `json:"alphabet,omitempty"`
	Successors          int  `json:"successors,omitempty"`
	NamesUnderPublisher bool `json:"names_under_publisher,omitempty"`
	BucketSize          int  `json:"bucket_size,omitempty"`
}

// HasSettings reports whether j has settings that are yet to be migrated.
func (j Joined) HasSettings() bool { return j.Alphabet > 0 }

// Memory returns what was last remembered, which is zero at first.
func (d Dir) Memory() (Memory, error) { return readJSON[Memory](d, memoryFile) }

// Remember replaces the memory.
func (f *Folder) Remember(m Memory) error { return writeJSON(f.Dir, memoryFile, m) }

// FoundingFlags are those of a daemon's saved flags that decide a network's settings. They
// are read only to migrate a store that does not keep its own.
type FoundingFlags struct {
	Network             string `json:"network"`
	Hybrid              bool   `json:"hybrid"`
	Replicas            int    `json:"replicas"`
	Buckets             int    `json:"buckets"`
	NamesUnderPublisher bool   `json:"names_under_publisher"`
}

// FoundingFlags reports false if no daemon has saved any, or they cannot be read.
func (d Dir) FoundingFlags() (flags FoundingFlags, ok bool) {
	text, err := os.ReadFile(d.path(settingsFile))
	if err == nil {
		err = json.Unmarshal(text, &flags)
	}
	return flags, err == nil
}
