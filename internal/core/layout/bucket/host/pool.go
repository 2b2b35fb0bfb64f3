package host

import (
	"context"
	"sync"

	"github.com/skipgraph/skipgraph/internal/core/env"
)

// pool runs jobs on a bounded number of tasks, the urgent ones first. Its lock is the innermost here.
type pool struct {
	env  env.Env
	most int

	mu             sync.Mutex
	urgent, others []func(context.Context)
	workers        int
}

func (p *pool) add(urgent bool, job func(context.Context)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if urgent {
		p.urgent = append(p.urgent, job)
	} else {
		p.others = append(p.others, job)
	}
	if p.workers < p.most {
		p.workers++
		p.env.Go(p.work)
	}
}

func (p *pool) work(ctx context.Context) {
	for job := p.take(ctx); job != nil; job = p.take(ctx) {
		job(ctx)
	}
}

func (p *pool) take(ctx context.Context) (job func(context.Context)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, queue := range [...]*[]func(context.Context){&p.urgent, &p.others} {
		if len(*queue) > 0 && ctx.Err() == nil {
			job, (*queue)[0], *queue = (*queue)[0], nil, (*queue)[1:]
			return job
		}
	}
	p.workers--
	return nil
}

// load counts the jobs that are running or waiting.
func (p *pool) load() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.workers + len(p.urgent) + len(p.others)
}
