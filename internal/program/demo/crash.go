package demo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/skipgraph/skipgraph/hybrid"
	"github.com/skipgraph/skipgraph/overlay"
)

// retryPause spaces the tour's looks at a network that is at work.
const retryPause = 250 * time.Millisecond

// until calls attempt until it succeeds, and at ctx's end returns its last error.
func until(ctx context.Context, attempt func() error) error {
	for {
		err := attempt()
		if err == nil {
			return nil
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", context.Cause(ctx), err)
		case <-time.After(retryPause):
		}
	}
}

// settle waits until the graph meets its constraints, and describes it.
func (t *tour) settle(ctx context.Context) (verdict string, err error) {
	err = until(ctx, func() error {
		report, err := t.cluster.peers[0].Check(ctx)
		if err == nil && len(report.Violations) > 0 {
			err = fmt.Errorf("%s, such as %+v", count(len(report.Violations), "violation"), report.Violations[0])
		}
		verdict = fmt.Sprintf("All six constraints hold for %s on %s.", count(report.Nodes, "node"), count(report.Peers, "peer"))
		return err
	})
	return verdict, err
}

func (t *tour) check(ctx context.Context) error {
	verdict, err := t.settle(ctx)
	if err == nil {
		t.Show(Step{Title: "Every link of every peer: skipgraph check", Lines: []string{verdict}})
	}
	return err
}

func (t *tour) crash(ctx context.Context) error {
	victim := t.cluster.peers[t.Peers-1]
	title := fmt.Sprintf("Crashed %s, which hosted %s, without a word to the others", t.cluster.label(victim.host.ID()), count(victim.Status().Hosted, "record"))
	t.crashed = time.Now()
	if err := victim.kill(); err != nil {
		return err
	}
	answer, err := t.ask(ctx)
	line := fmt.Sprintf("A listing now has %s", count(len(answer.records), "row"))
	switch partial, isPartial := errors.AsType[*overlay.PartialError](err); {
	case isPartial:
		var silent []string
		for _, id := range partial.Peers {
			silent = append(silent, t.cluster.label(id))
		}
		line += fmt.Sprintf(", and says that it is partial: no answer from %s.", strings.Join(silent, ", "))
	case err != nil:
		return err
	case !answer.is(t.surviving()):
		return errors.New(line + ", and passes for complete though it is not; please report this")
	case !t.Owner:
		line += ": all of them, from the other replicas."
	default:
		line += ": all of the survivors'."
	}
	t.Show(Step{Title: title, Lines: []string{line, "The others take a while to declare it dead, since it might only be slow."}})
	return nil
}

// surviving returns the names that outlast the crash.
func (t *tour) surviving() []string {
	return t.names(func(i int, _ string) bool { return !t.Owner || i%t.Peers != t.Peers-1 })
}

func (t *tour) heal(ctx context.Context) error {
	survivors, victim := t.cluster.peers[:t.Peers-1], t.cluster.peers[t.Peers-1].host.ID()
	err := until(ctx, func() error {
		if slices.ContainsFunc(survivors, func(m member) bool { return slices.Contains(m.Status().Known, victim) }) {
			return errors.New("the crashed peer has not been declared dead")
		}
		return nil
	})
	if err != nil {
		return err
	}
	var last answer
	err = until(ctx, func() (err error) {
		if last, err = t.ask(ctx); err == nil && !last.is(t.surviving()) {
			err = fmt.Errorf("a listing has %d rows, not %d", len(last.records), len(t.surviving()))
		}
		return err
	})
	if err != nil {
		return err
	}
	t.Show(Step{
		Title: fmt.Sprintf("After %s the others have given %s up, and closed the gaps", since(t.crashed), t.cluster.label(victim)),
		Lines: []string{fmt.Sprintf("A listing is complete, with %s.", count(len(last.records), "row"))},
		Cost:  last.cost,
	})
	return nil
}

func (t *tour) recheck(ctx context.Context) error {
	verdict, err := t.settle(ctx)
	if err != nil {
		return err
	}
	step := Step{Title: fmt.Sprintf("After %s the graph has healed: skipgraph check", since(t.crashed)), Lines: []string{verdict}}
	if !t.Owner && t.Peers > hybrid.DefaultReplicas {
		step.Lines = append(step.Lines, "The lost replicas have been made anew. A daemon first waits for --rebalance-after, in case their host returns.")
	}
	if !t.Owner {
		step.Lines = append(step.Lines, loads(t.cluster.peers[:t.Peers-1])...)
	}
	t.Show(step)
	return nil
}

// revive starts the crashed peer again, so that the page shows the whole folder.
func (t *tour) revive(ctx context.Context) error {
	place := t.Peers - 1
	if err := t.cluster.start(ctx, place, t.bucketSize()); err != nil {
		return err
	}
	back := t.cluster.peers[place]
	if err := back.WaitReady(ctx); err != nil {
		return err
	}
	line := "It takes over its share of the replicas."
	if t.Owner {
		share := t.shareOf(place)
		if err := back.PutMany(ctx, share); err != nil {
			return err
		}
		line = fmt.Sprintf("It has published its %s again.", count(len(share), "path"))
	}
	t.Show(Step{Title: fmt.Sprintf("Started %s again", t.cluster.label(back.host.ID())), Lines: []string{line}})
	return nil
}
