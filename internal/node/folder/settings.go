package folder

import "time"

// Settings are the daemon's flags, saved so that a bare `daemon` resumes.
// Files are named by absolute paths.
type Settings struct {
	Network   string   `json:"network,omitempty"`
	Join      []string `json:"join,omitempty"`
	Listen    []string `json:"listen,omitempty"`
	Announce  []string `json:"announce,omitempty"`
	Bootstrap []string `json:"bootstrap,omitempty"`

	TLSCertFile string `json:"tls_cert,omitempty"`
	TLSKeyFile  string `json:"tls_key,omitempty"`

	Hybrid   bool `json:"hybrid,omitempty"`
	Replicas int  `json:"replicas,omitempty"`
	Client   bool `json:"client,omitempty"`
	Public   bool `json:"public,omitempty"`
	LAN      bool `json:"lan,omitempty"`
	Relay    bool `json:"relay,omitempty"`
	Gateway  bool `json:"gateway,omitempty"`

	DHTClient bool `json:"dht_client,omitempty"`

	// Buckets is the bucket size. NoBuckets is --buckets=false, which overrules a remembered one.
	Buckets   int  `json:"buckets,omitempty"`
	NoBuckets bool `json:"no_buckets,omitempty"`

	PSKFile     string `json:"psk,omitempty"`
	AllowFile   string `json:"allow,omitempty"`
	DenyFile    string `json:"deny,omitempty"`
	WritersFile string `json:"writers,omitempty"`

	NamesUnderPublisher    bool          `json:"names_under_publisher,omitempty"`
	MaxRecordsPerPublisher int           `json:"max_records_per_publisher,omitempty"`
	MaxStorage             int64         `json:"max_storage,omitempty"`
	MaxTTL                 time.Duration `json:"max_ttl,omitempty"`

	API        string   `json:"api,omitempty"`
	APIOrigins []string `json:"api_origins,omitempty"`
	APIHosts   []string `json:"api_hosts,omitempty"`
}

// Settings returns the saved settings, which are zero if there are none.
func (d Dir) Settings() (Settings, error) { return readJSON[Settings](d, settingsFile) }

// SaveSettings replaces the saved settings. Only the process that has the
// folder open may call it.
func (d Dir) SaveSettings(s Settings) error { return writeJSON(d, settingsFile, s) }
