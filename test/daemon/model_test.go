package daemon_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/daemon"
	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// absent stands for no record. No write has the empty value.
const absent = ""

// model makes one publisher's random writes, and knows what each name may hold:
// the last write that was acknowledged, or a later one that got no answer.
type model struct {
	names        []string
	possible     map[string][]string
	writes       int
	acknowledged int
}

func newModel(names []string) *model {
	l := &model{names: names, possible: map[string][]string{}}
	for _, name := range names {
		l.possible[name] = []string{absent}
	}
	return l
}

// write puts one name, puts a batch or deletes one, and returns a name that it wrote.
func (l *model) write(ctx context.Context, client *api.Client) (string, error) {
	l.writes++
	from, value := rand.IntN(len(l.names)), fmt.Sprint(l.writes)
	names := l.names[from:][:1]
	var err error
	switch rand.IntN(4) {
	case 0:
		value = absent
		_, err = client.DeleteMany(ctx, names)
	case 1:
		names = l.names[from:min(from+10, len(l.names))]
		var batch []row.Row
		for _, name := range names {
			batch = append(batch, row.Row{Name: name, Value: []byte(value)})
		}
		err = client.PutMany(ctx, batch)
	default:
		_, err = client.Put(ctx, api.Write{Name: names[0], Value: []byte(value)})
	}
	for _, name := range names {
		if err == nil {
			l.possible[name] = nil
		}
		l.possible[name] = append(l.possible[name], value)
	}
	if err == nil {
		l.acknowledged++
	}
	return names[0], err
}

func (l *model) allows(name, value string) error {
	if !slices.Contains(l.possible[name], value) {
		return fmt.Errorf("%s holds %q, but the writes allow only %q", name, value, l.possible[name])
	}
	return nil
}

// audit holds a complete listing to the models.
func audit(listed map[string]string, models ...*model) error {
	var wrong []error
	written := 0
	for _, l := range models {
		for _, name := range l.names {
			value, present := listed[name]
			if present {
				written++
			}
			if err := l.allows(name, value); err != nil && len(wrong) < 5 {
				wrong = append(wrong, err)
			}
		}
	}
	if written != len(listed) {
		wrong = append(wrong, fmt.Errorf("%d names that nobody wrote", len(listed)-written))
	}
	return errors.Join(wrong...)
}

// connect reaches the peer's daemon without a process for each request.
func connect(ctx context.Context, p *testnet.Peer) (*api.Client, error) {
	return daemon.Connect(ctx, folder.Dir(p.Dir), api.DefaultTimeout, false)
}

func TestTheAuditCatchesPlantedFaults(t *testing.T) {
	l := newModel([]string{"kept", "unsure", "deleted"})
	l.possible["kept"], l.possible["unsure"] = []string{"2"}, []string{absent, "3"}
	must(t, audit(map[string]string{"kept": "2"}, l))
	for fault, listed := range map[string]map[string]string{
		"lost": {}, "stale": {"kept": "1"}, "revived": {"kept": "2", "deleted": "1"}, "invented": {"kept": "2", "other": "1"},
	} {
		if audit(listed, l) == nil {
			t.Errorf("a %s record went unnoticed", fault)
		}
	}
}
