package main

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/check"
	"github.com/skipgraph/skipgraph/internal/program/api"
)

func TestCheckWaitsOnlyForChangesUnderWay(t *testing.T) {
	changing, silent := api.Violation{Rule: check.BucketsServe, UnderWay: true}, api.Violation{Rule: check.Answers}
	for _, test := range []struct {
		name        string
		found       []api.Violation
		lasts       time.Duration
		want        []api.Violation
		least, most time.Duration
	}{
		{name: "a sound network"},
		{name: "a change that ends", found: []api.Violation{changing}, lasts: 5 * time.Second, least: 5 * time.Second, most: 5*time.Second + lookAgain.Max},
		{name: "one that is stuck", found: []api.Violation{changing}, lasts: time.Hour, want: []api.Violation{changing}, least: settlingTime, most: settlingTime},
		{name: "one beside a fault", found: []api.Violation{changing, silent}, lasts: time.Second, want: []api.Violation{changing, silent}},
	} {
		synctest.Test(t, func(t *testing.T) {
			began := time.Now()
			report, err := checkSettled(t.Context(), func(context.Context) (api.Report, error) {
				if time.Since(began) < test.lasts {
					return api.Report{Violations: test.found}, nil
				}
				return api.Report{}, nil
			}, settlingTime)
			if took := time.Since(began); err != nil || !slices.Equal(report.Violations, test.want) || took < test.least || took > test.most {
				t.Errorf("%s: after %v got %v, %v", test.name, took, report.Violations, err)
			}
		})
	}
}
