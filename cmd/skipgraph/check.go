package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/skipgraph/skipgraph/internal/core/check"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/node/background"
	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/row"
)

// shownOfEachRule keeps one cause from burying the others.
const shownOfEachRule = 10

// settlingTime is how long a change may be under way before check reports it.
const settlingTime = 30 * time.Second

// lookAgain spaces the checks out, since each reads the whole graph.
var lookAgain = timing.Backoff{First: 500 * time.Millisecond, Max: 4 * time.Second}

// breaches words each rule as what is wrong when it is broken.
var breaches = map[string]string{
	check.RightIsGreater:   "1: right link is not greater",
	check.LeftIsSmaller:    "2: left link is not smaller",
	check.RightPointsBack:  "3: right link does not point back",
	check.LeftPointsBack:   "4: left link does not point back",
	check.RightFollowsDown: "5: right link does not follow from the level below",
	check.LeftFollowsDown:  "6: left link does not follow from the level below",
	check.OneRing:          "the ring at level 0 is broken",
	check.Answers:          "a member does not answer",
	check.Replicated:       "degraded: too few replicas",
	check.HasQuorum:        "a bucket has no quorum",
	check.BucketsServe:     "a bucket's replica does not serve",
	check.BucketsTile:      "buckets overlap or leave names uncovered",
	check.BucketsAgree:     "a bucket's replicas differ",
	check.BucketsLink:      "a replica and its node do not match",
}

func breach(rule string) string { return cmp.Or(breaches[rule], "broken: "+rule) }

// levelOf is a dash for the rules of buckets, which concern no level of the graph.
func levelOf(v api.Violation) string {
	switch v.Rule {
	case check.Replicated, check.HasQuorum, check.BucketsServe, check.BucketsTile, check.BucketsAgree, check.BucketsLink:
		return "-"
	}
	return fmt.Sprintf("level %d", v.Level)
}

func (p *console) printViolations(violations []api.Violation, inBuckets bool) {
	counts := map[string]int{}
	for _, v := range violations {
		if counts[v.Rule]++; counts[v.Rule] <= shownOfEachRule {
			p.printf("%s\t%s\t%s\t%s", breach(v.Rule), describeNode(v.Node, inBuckets), levelOf(v), row.Defuse(strings.ReplaceAll(v.Detail, "\n", " ")))
		}
	}
	for _, rule := range slices.Sorted(maps.Keys(counts)) {
		if counts[rule] > shownOfEachRule {
			p.say("%s: %d in all, of which %d are shown; --json has each", breach(rule), counts[rule], shownOfEachRule)
		}
	}
}

func (p *program) checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Check the skip graph's constraints on the live network",
		Long: `Reads every link of every member, lists each violation of the skip graph's six
constraints, and each bucket that is degraded, has no quorum, or whose replicas do
not serve, differ or leave names uncovered. It exits 1 if there is one. Of each
kind it prints the first ten and the total; --json has them all.
While it finds only changes of buckets under way, as after an import, it looks again
for up to 30s, or for --timeout if that is shorter. Writes that go on show up too.`,
		Args: arguments(0, 0),
	}
	return p.viaAnyPeer(cmd, func(ctx context.Context, client *api.Client, _ []string) error {
		done := p.showProgress(ctx, "checking", ofTraffic(client))
		report, err := checkSettled(ctx, client.Check, min(settlingTime, p.timeout))
		done()
		if err != nil && !report.Partial {
			return err
		}
		if p.json {
			err = errors.Join(err, printJSON(p.results, report))
		} else if len(report.Violations) > 0 {
			status, _ := client.Status(ctx, false) // without it, nodes go by their bare names
			p.printViolations(report.Violations, status.BucketSize > 0)
		}
		checked := english.Plural(report.Nodes, "node", "") + " on " + english.Plural(report.Peers, "peer", "")
		if len(report.Violations) > 0 {
			if err != nil {
				p.tell(p.aimHints(err.Error()))
			}
			return fmt.Errorf("%s%s among %s; %s",
				explainSilent(report.Violations), english.Plural(len(report.Violations), "violation", ""), checked, advise(report.Violations))
		}
		if err == nil {
			p.say("ok: no violations among %s", checked)
		}
		return err
	})
}

// checkSettled returns the first report that is clean or has a lasting violation, or else the
// last one within the patience. So only a whole check that finds nothing is a pass.
func checkSettled(ctx context.Context, look func(context.Context) (api.Report, error), patience time.Duration) (api.Report, error) {
	deadline := time.Now().Add(patience)
	for looks := 0; ; looks++ {
		report, err := look(ctx)
		left := time.Until(deadline)
		if err != nil || !onlyUnderWay(report.Violations) || left <= 0 {
			return report, err
		}
		if !background.Sleep(ctx, min(lookAgain.After(looks), left)) {
			return api.Report{}, context.Cause(ctx)
		}
	}
}

func onlyUnderWay(violations []api.Violation) bool {
	return len(violations) > 0 && !slices.ContainsFunc(violations, func(v api.Violation) bool { return !v.UnderWay })
}

// advise ends a summary with the next step for the worst of the violations.
func advise(violations []api.Violation) string {
	breaks := func(rule string) bool {
		return slices.ContainsFunc(violations, func(v api.Violation) bool { return v.Rule == rule })
	}
	const wait = "repairs may be under way, so check again in a minute"
	switch {
	case breaks(check.HasQuorum):
		return "a range has no quorum until its hosts return; " + api.LastResort
	case breaks(check.BucketsTile): // as when no replica of a range serves
		return wait + "; " + api.LastResort
	case breaks(check.Replicated):
		return wait + "; an absent host is replaced only after --rebalance-after"
	}
	return wait
}

// explainSilent opens a summary with the likely cause of the other violations.
func explainSilent(violations []api.Violation) string {
	var silent []string
	for _, v := range violations {
		if v.Rule == check.Answers && v.Node != nil {
			silent = append(silent, v.Node.Host)
		}
	}
	if len(silent) == 0 {
		return ""
	}
	return "no answer from " + strings.Join(silent, ", ") + ", and links to a silent peer count as broken until it is declared dead: "
}

func describeNode(k *api.Key, inBuckets bool) string {
	switch {
	case k == nil:
		return "-"
	case k.Raw() == "":
		return "the anchor of " + k.Host
	case inBuckets && k.Raw() == ring.FirstName.Name:
		return "the first bucket on " + k.Host
	case inBuckets:
		return "the bucket from " + row.Escape(k.Raw()) + " on " + k.Host
	}
	return row.Escape(k.Raw()) + " on " + k.Host
}
