package api

import (
	"context"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/skipgraph/skipgraph/overlay"
)

// shedding is a node that hands over a record a second, until it is stuck.
type shedding struct {
	Node
	stuck time.Time
}

func (s shedding) Status() overlay.Status {
	return overlay.Status{Ready: true, Hosted: int(max(time.Until(s.stuck), 0) / time.Second)}
}

func TestALeaveIsNotReadyAndLastsWhileItProgresses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, stuck := fixture{T: t}, time.Now().Add(3*DefaultTimeout)
		f.serve(Config{Node: shedding{stuck: stuck}, Token: testToken, Leave: func(ctx context.Context, _ bool) error {
			if e := f.do("GET /readyz", ""); e.response.StatusCode != http.StatusServiceUnavailable {
				t.Errorf("while leaving: %s", e.response.Status)
			}
			<-ctx.Done()
			return ctx.Err()
		}})
		if err := f.client.Leave(t.Context(), false); !HasCode(err, Timeout) || time.Now().Before(stuck) {
			t.Errorf("%v, %v after it was stuck", err, time.Since(stuck))
		}
		if e := f.do("GET /readyz", ""); e.response.StatusCode != http.StatusOK {
			t.Errorf("after a failed leave: %s", e.response.Status)
		}
	})
}
