package host

import (
	"errors"
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/env/envtest"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
)

// Each comparison makes the siblings offer their own. If that cut the back-off short, voters that
// differ would compare without end, and never collect the tombstone that they differ in.
func TestAnOfferDoesNotCutShortTheBackOffOfARunningTask(t *testing.T) {
	a, id := newAgenda(member.NewLocal(member.Config{Env: envtest.New(nil)}), nil), descriptor.ID{1}
	a.entries[id] = &entry{active: true, due: [taskKinds]int{compare: 1, collect: 1}, failures: [taskKinds]int{compare: 3}}
	if running, _, _ := a.take(id); running != compare {
		t.Fatalf("the first task is %v", running)
	}
	a.offer(id, compare)
	a.conclude(id, compare, errors.New("they differ"))
	if next, _, _ := a.take(id); next != collect {
		t.Errorf("the next task is %v", next)
	}
}
