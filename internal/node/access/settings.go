package access

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// Settings are those that an admin can change for the whole network, while it runs.
type Settings struct {
	Replicas, BucketSize, MaxRecordsPerPublisher int
	MaxTTL, RebalanceAfter, RecoverAfter         time.Duration
	// Deny has the publishers whose records are refused and hidden.
	Deny []peer.ID
}

// The keys of the settings.
const (
	Replicas               = "replicas"
	BucketSize             = "bucket-size"
	MaxTTL                 = "max-ttl"
	MaxRecordsPerPublisher = "max-records-per-publisher"
	RebalanceAfter         = "rebalance-after"
	RecoverAfter           = "recover-after"
	Deny                   = "deny"
)

// SettingKeys has them all, in the order in which they are shown.
var SettingKeys = []string{Replicas, BucketSize, MaxTTL, MaxRecordsPerPublisher, RebalanceAfter, RecoverAfter, Deny}

// maxDenied keeps the list within one entry.
const maxDenied = 1024

// field is one setting as text.
type field struct {
	get func() string
	set func(string) error
}

func (s *Settings) field(key string) (field, bool) {
	f, known := map[string]field{
		Replicas:               number(&s.Replicas, 1, descriptor.MaxVoters),
		BucketSize:             number(&s.BucketSize, wire.MinBucketSize, wire.MaxBucketSize),
		MaxRecordsPerPublisher: number(&s.MaxRecordsPerPublisher, 0, math.MaxInt32),
		MaxTTL:                 duration(&s.MaxTTL),
		RebalanceAfter:         duration(&s.RebalanceAfter),
		RecoverAfter:           duration(&s.RecoverAfter),
		Deny:                   publishers(&s.Deny),
	}[key]
	return f, known
}

// Get returns one of the SettingKeys as text, which Set reads back.
func (s *Settings) Get(key string) string {
	f, _ := s.field(key)
	return f.get()
}

// Set changes one setting, or says what is wrong with the key or the value.
func (s *Settings) Set(key, value string) error {
	f, known := s.field(key)
	if !known {
		return fmt.Errorf("there is no setting %q; the network's are %s", key, strings.Join(SettingKeys, ", "))
	}
	if err := f.set(strings.TrimSpace(value)); err != nil {
		return fmt.Errorf("%s must be %w, not %.80q", key, err, value)
	}
	return nil
}

// Over returns a peer's own settings, with the charter's in place of those that it has.
func (c *Charter) Over(own Settings) Settings {
	for _, key := range SettingKeys {
		if value, set := c.Setting(key); set {
			_ = own.Set(key, value) // a later release may allow values that this one cannot use
		}
	}
	return own
}

func number(n *int, least, most int) field {
	return field{func() string { return strconv.Itoa(*n) }, func(text string) error {
		parsed, err := strconv.Atoi(text)
		if err != nil || parsed < least || parsed > most {
			return fmt.Errorf("a number from %d to %d", least, most)
		}
		*n = parsed
		return nil
	}}
}

func duration(d *time.Duration) field {
	return field{func() string { return d.String() }, func(text string) error {
		parsed, err := time.ParseDuration(text)
		if err != nil || parsed < 0 {
			return fmt.Errorf("a duration such as %v, or 0", 90*time.Minute)
		}
		*d = parsed
		return nil
	}}
}

func publishers(ids *[]peer.ID) field {
	get := func() string {
		texts := make([]string, len(*ids))
		for i, id := range *ids {
			texts[i] = id.String()
		}
		return strings.Join(texts, ",")
	}
	return field{get, func(text string) error {
		var parsed []peer.ID
		for _, word := range strings.Fields(strings.ReplaceAll(text, ",", " ")) {
			id, err := peer.Decode(word)
			if parsed = append(parsed, id); err != nil || len(parsed) > maxDenied {
				return fmt.Errorf("up to %d publishers' IDs with commas between them, or empty", maxDenied)
			}
		}
		*ids = slices.Compact(slices.Sorted(slices.Values(parsed)))
		return nil
	}}
}
