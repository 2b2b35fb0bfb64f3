package overlay_test

import (
	"testing"
	"testing/synctest"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/overlay/overlaytest"
)

func TestAScrapeAsksNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		registry := prometheus.NewRegistry()
		node := overlaytest.New(t, 2).Add(overlay.WithMetrics(registry))
		synctest.Wait()
		before := node.Status().Requests
		_, err := registry.Gather()
		must(t, err)
		synctest.Wait()
		if sent := node.Status().Requests - before; sent != 0 {
			t.Errorf("a scrape sent %d requests", sent)
		}
	})
}
