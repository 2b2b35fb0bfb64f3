package changelog

import (
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// maxPushes bounds the pushes that are under way, each of which holds a message. maxPushesToPeer
// keeps a slow peer with many subscriptions from holding up the others.
const maxPushes, maxPushesToPeer = 64, 4

// enqueue has a subscription wait for a push, if it is due one.
func (l *Log) enqueue(sub *subscription) {
	if sub.invited && !sub.pushing && l.hasNews(sub) {
		sub.pushing, l.waiting = true, append(l.waiting, sub)
	}
}

// startPushes begins as many as there is room for, in turn.
func (l *Log) startPushes() {
	l.waiting = slices.DeleteFunc(l.waiting, func(sub *subscription) bool {
		if sub.lease <= 0 {
			return true
		}
		// This peer's own watches need no network, so they do not wait for other peers.
		crowded := l.pushes >= maxPushes && sub.peer != l.local.Self
		if crowded || l.pushesTo[sub.peer] >= maxPushesToPeer {
			return false
		}
		l.pushes++
		l.pushesTo[sub.peer]++
		l.local.Env.Go(func(ctx context.Context) { l.push(ctx, sub) })
		return true
	})
}

// push sends a subscriber one message. For the next it goes to the end of the queue.
func (l *Log) push(ctx context.Context, sub *subscription) {
	defer l.endPush(sub)
	notify := l.toPush(sub)
	switch {
	case notify == nil:
	case sub.peer == l.local.Self:
		l.pushed(sub, notify, l.own.Notify(sub.peer, notify))
	default:
		// A subscriber may be a client, which must not get into the member table.
		l.pushed(sub, notify, l.local.Env.Wave(ctx, []wire.Call{{To: sub.peer, Request: notify}})[0])
	}
}

func (l *Log) toPush(sub *subscription) *wire.Notify {
	l.mu.Lock()
	defer l.mu.Unlock()
	if sub.lease <= 0 || !l.hasNews(sub) {
		return nil
	}
	sub.invited = false
	return &wire.Notify{ID: sub.id, Log: l.next(sub)}
}

// pushed takes in a subscriber's reply.
func (l *Log) pushed(sub *subscription, notify *wire.Notify, reply wire.Message) {
	answer, answered := reply.(*wire.Notified)
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case !answered || answer.Known && !answer.Taken:
		// Only a renewal invites another, or one request would buy a whole lease of retries.
	case !answer.Known || len(notify.Log.Entries) == 0: // or it has been told that the log has moved on
		l.end(sub)
	default:
		sub.invited = true
		sub.reach(notify.Log.To)
	}
}

func (l *Log) endPush(sub *subscription) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.pushes--
	if l.pushesTo[sub.peer]--; l.pushesTo[sub.peer] == 0 {
		delete(l.pushesTo, sub.peer)
	}
	sub.pushing = false
	l.enqueue(sub)
	l.startPushes()
}
