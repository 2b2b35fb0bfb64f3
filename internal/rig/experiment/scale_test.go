package experiment

import (
	"flag"
	"testing"
	"time"
)

func hosting(peers, names int) Config {
	c := config(peers, 1, 3, 2, 100)
	c.ReplicaCounts, c.Names, c.BucketSize, c.Window = []int{3}, names, 32, 20*time.Second
	return c
}

var thousand = flag.Bool("thousand", false, "grow to 1,000 hosts, which takes many minutes and gigabytes")

func TestTenTimesTheHostsAddLittleToAColdGetAndToIdleTraffic(t *testing.T) {
	t.Parallel()
	c := hosting(240, 4000)
	if *thousand {
		c = hosting(1000, 125_000)
	}
	rows := points(t, Growth, c)
	few, many := rows[0], rows[1]
	for _, column := range []string{"host_rounds", "client_rounds"} {
		if few[column] < 1 || many[column] > few[column]+2 {
			t.Errorf("%s went from %v to %v", column, few[column], many[column])
		}
	}
	if few["idle_bytes"] == 0 || many["idle_bytes"] > 1.5*few["idle_bytes"] {
		t.Errorf("idle_bytes went from %v to %v", few["idle_bytes"], many["idle_bytes"])
	}
}

func TestShortSessionsCostRepairAndCompleteGets(t *testing.T) {
	t.Parallel()
	c := hosting(15, 1000)
	c.Window, c.Sessions = 2*time.Minute, []time.Duration{3 * time.Minute, 1000 * time.Hour}
	rows := points(t, Scale, c)
	calm, stormy := rows[0], rows[1]
	if calm["departures"] != 0 || calm["complete"] != 1 || calm["warm_ms"] < 10 || calm["warm_ms"] >= calm["cold_ms"] {
		t.Errorf("with long sessions: %v", calm)
	}
	if stormy["departures"] == 0 || stormy["complete"] == 1 || stormy["repair_bytes"] <= calm["repair_bytes"] {
		t.Errorf("with short sessions: %v", stormy)
	}
}
