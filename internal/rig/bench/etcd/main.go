// Command etcd times a running etcd cluster for the benchmark, checks every answer, and
// prints the rates as JSON. With the argument "member" it is a member of such a cluster.
// It is a module of its own, so that skipgraph does not depend on etcd.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sync/errgroup"
)

const (
	// A transaction may have 128 operations by default.
	transactionSize, transactionsAtOnce = 125, 8
	timeLimit                           = 30 * time.Minute
)

type record struct{ Name, Value string }

// job is read from standard input.
type job struct {
	Endpoints []string
	// Bulk is in order of name. Single is published last, one record at a time.
	Bulk, Single       []record
	Callers, RangeSize int
	Phase              time.Duration
}

// rates are operations a second.
type rates struct{ Bulk, Put, Get, Range float64 }

func main() {
	if len(os.Args) > 1 && os.Args[1] == "member" {
		member(os.Args[2:])
		return
	}
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run() error {
	var j job
	if err := json.NewDecoder(os.Stdin).Decode(&j); err != nil {
		return fmt.Errorf("reading the job: %w", err)
	}
	if j.Callers < 1 || j.RangeSize < 1 || len(j.Bulk) < j.RangeSize {
		return errors.New("the job needs callers, and records enough for a range")
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeLimit)
	defer cancel()
	client, err := clientv3.New(clientv3.Config{Endpoints: j.Endpoints})
	if err != nil {
		return err
	}
	r, err := measure(ctx, client, j)
	if err := errors.Join(err, client.Close()); err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(r)
}

func measure(ctx context.Context, kv clientv3.KV, j job) (r rates, err error) {
	batches := slices.Collect(slices.Chunk(j.Bulk, transactionSize))
	r.Bulk, err = rate(ctx, transactionsAtOnce, upTo(len(batches)), func(ctx context.Context, i int) error { return putMany(ctx, kv, batches[i]) })
	if err != nil {
		return r, err
	}
	r.Bulk *= float64(len(j.Bulk)) / float64(len(batches))
	r.Get, err = rate(ctx, j.Callers, lasting(j.Phase), func(ctx context.Context, _ int) error { return read(ctx, kv, anyRun(j.Bulk, 1)) })
	if err != nil {
		return r, err
	}
	r.Range, err = rate(ctx, 1, lasting(j.Phase), func(ctx context.Context, _ int) error { return read(ctx, kv, anyRun(j.Bulk, j.RangeSize)) })
	if err != nil {
		return r, err
	}
	r.Put, err = rate(ctx, j.Callers, upTo(len(j.Single)), func(ctx context.Context, i int) error {
		_, err := kv.Put(ctx, j.Single[i].Name, j.Single[i].Value)
		return err
	})
	return r, err
}

func putMany(ctx context.Context, kv clientv3.KV, records []record) error {
	puts := make([]clientv3.Op, len(records))
	for i, r := range records {
		puts[i] = clientv3.OpPut(r.Name, r.Value)
	}
	_, err := kv.Txn(ctx).Then(puts...).Commit()
	return err
}

// read is linearizable, as etcd's reads are by default.
func read(ctx context.Context, kv clientv3.KV, want []record) error {
	var bounds []clientv3.OpOption
	if len(want) > 1 {
		bounds = append(bounds, clientv3.WithRange(want[len(want)-1].Name+"\x00"))
	}
	response, err := kv.Get(ctx, want[0].Name, bounds...)
	if err != nil {
		return err
	}
	if len(response.Kvs) != len(want) {
		return fmt.Errorf("read %d of %d records from %q", len(response.Kvs), len(want), want[0].Name)
	}
	for i, got := range response.Kvs {
		if string(got.Key) != want[i].Name || string(got.Value) != want[i].Value {
			return fmt.Errorf("read %q with %q, want %+v", got.Key, got.Value, want[i])
		}
	}
	return nil
}

func anyRun(records []record, n int) []record { return records[rand.IntN(len(records)-n+1):][:n] }

func upTo(n int) func(int) bool { return func(i int) bool { return i < n } }

func lasting(d time.Duration) func(int) bool {
	end := time.Now().Add(d)
	return func(int) bool { return time.Now().Before(end) }
}

// rate calls do for 0, 1 and so on while more allows, so many at a time, and returns the
// calls a second.
func rate(ctx context.Context, atOnce int, more func(i int) bool, do func(ctx context.Context, i int) error) (float64, error) {
	group, ctx := errgroup.WithContext(ctx)
	var next, done atomic.Int64
	began := time.Now()
	for range atOnce {
		group.Go(func() error {
			for i := int(next.Add(1)) - 1; more(i); i = int(next.Add(1)) - 1 {
				if err := do(ctx, i); err != nil {
					return err
				}
				done.Add(1)
			}
			return nil
		})
	}
	err := group.Wait()
	return float64(done.Load()) / time.Since(began).Seconds(), err
}
