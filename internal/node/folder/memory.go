package folder

// Memory is what a peer found out for itself, and needs at its next start.
type Memory struct {
	// Ports holds the port that each listen address with port 0 got, so that
	// addresses given out stay good.
	Ports map[string]int `json:"ports,omitempty"`
	// Joined is the network that the peer last joined.
	Joined Joined `json:"joined,omitzero"`
}

// Joined holds a network's settings as a member told them. With these a peer
// can start again while that member is away.
type Joined struct {
	// Asked sums up the configuration that led there: another must ask anew.
	Asked               string `json:"asked"`
	Network             string `json:"network"`
	Replicas            int    `json:"replicas"`
	Alphabet            int    `json:"alphabet"`
	Successors          int    `json:"successors"`
	NamesUnderPublisher bool   `json:"names_under_publisher"`
	BucketSize          int    `json:"bucket_size,omitempty"`
}

// Memory returns what was last remembered, which is zero at first.
func (d Dir) Memory() (Memory, error) { return readJSON[Memory](d, memoryFile) }

// Remember replaces the memory.
func (f *Folder) Remember(m Memory) error { return writeJSON(f.Dir, memoryFile, m) }
