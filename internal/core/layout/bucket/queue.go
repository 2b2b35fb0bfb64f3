package bucket

import (
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

const (
	// maxWorkers bounds the replicas that are worked on at once.
	maxWorkers = 16
	// quickRetries is how often a worker tries a replica again before leaving it to the patrol.
	quickRetries = 5
)

// tasks are what a ready replica's next step must do. A leaving one heeds only review, and
// otherwise a step does what the state calls for.
type tasks uint8

const (
	// measure brings the tally up to date, which may lead to expiry or a split. Every step does.
	measure tasks = 1 << iota
	// review reads the graph for the end and the siblings.
	review
	// reconcile compares with the siblings, and opens, hands over or retires.
	reconcile
)

// work is a replica's place in the queue.
type work struct {
	tasks           tasks
	queued, running bool
	failures        int
	// retryAt is the tick at which the patrol queues the tasks, and promptedAt the last
	// at which another peer did.
	retryAt, promptedAt int
}

func (w work) pending() bool { return w.tasks != 0 || w.running }

// workQueue is the replicas that wait for a step. The table's lock guards it.
type workQueue struct {
	step    func(context.Context, replica, tasks) error
	waiting []*replica
	workers int
}

// schedule queues a step. It needs the lock held, as prompt and enqueue do.
func (t *replicaTable) schedule(r *replica, todo tasks) {
	r.work.tasks |= todo
	t.enqueue(r, false)
}

// prompt is schedule on another peer's word, which is heeded at once only once a tick. A
// replica that callers wait for goes to the front.
func (t *replicaTable) prompt(r *replica, todo tasks) {
	if r.work.tasks |= todo; r.work.promptedAt != t.now() {
		r.work.promptedAt = t.now()
		t.enqueue(r, r.state != wire.Ready)
	} else if r.work.retryAt == 0 {
		r.work.retryAt = t.now() + 1
	}
}

func (t *replicaTable) enqueue(r *replica, urgent bool) {
	q := &t.queue
	if r.work.running || r.work.queued && !urgent {
		return
	}
	// An urgent one may then be there twice, and is skipped the second time.
	if r.work.queued, r.work.retryAt = true, 0; urgent {
		q.waiting = slices.Insert(q.waiting, 0, r)
	} else {
		q.waiting = append(q.waiting, r)
	}
	if q.workers < maxWorkers {
		q.workers++
		t.base.Local.Env.Go(t.runWorker)
	}
}

func (t *replicaTable) runWorker(ctx context.Context) {
	for r := t.take(ctx); r != nil; r = t.take(ctx) {
		for again := true; again && ctx.Err() == nil; {
			copied, todo := t.begin(r)
			err := t.queue.step(ctx, copied, todo)
			if again = t.conclude(r, todo, err); again {
				_ = t.base.Local.Env.Sleep(ctx, timing.FillPoll.After(copied.work.failures+1)) // the loop looks at ctx
			}
		}
	}
}

func (t *replicaTable) take(ctx context.Context) *replica {
	t.mu.Lock()
	defer t.mu.Unlock()
	for q := &t.queue; len(q.waiting) > 0 && ctx.Err() == nil && !t.base.Local.Stopped(); {
		r := q.waiting[0]
		if q.waiting[0], q.waiting = nil, q.waiting[1:]; r.work.queued && r.state != wire.Absent {
			r.work.queued, r.work.running = false, true
			return r
		}
	}
	t.queue.workers--
	return nil
}

func (t *replicaTable) begin(r *replica) (copied replica, todo tasks) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.checkCurrent(r)
	todo, r.work.tasks, r.announced = r.work.tasks, 0, nil
	return *r, todo
}

// conclude reports whether the worker is to try again. Only a fill is in such a hurry.
func (t *replicaTable) conclude(r *replica, todo tasks, err error) (again bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	w := &r.work
	if err == nil {
		if w.running, w.failures = false, 0; w.tasks != 0 && w.retryAt == 0 {
			t.enqueue(r, false)
		}
		return false
	}
	w.tasks, w.failures = w.tasks|todo|measure, w.failures+1
	if w.failures <= quickRetries && (r.state == wire.Fresh || r.state == wire.Returning) {
		return true
	}
	t.base.Local.Log.Debug("a bucket's upkeep has to wait", "bucket", r.start.String(), "state", r.state.String(), "reason", err.Error())
	w.running, w.retryAt = false, t.now()+1
	return false
}
