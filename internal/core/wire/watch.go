package wire

import "github.com/skipgraph/skipgraph/internal/core/ring"

// Subscribe starts, renews or ends a watch at a host.
type Subscribe struct {
	ID     uint64
	Window ring.Span
	Cancel bool
	// Pending asks for the changes that the host has yet to report.
	Pending bool
}

// Subscribed answers Subscribe and Notify.
type Subscribed struct {
	// Known is set if the watch was already running, with nothing dropped.
	Known bool
	// Pending, if asked for, is what no Notify is yet known to have delivered.
	Pending []ring.Span
}

// Notify tells a watcher which parts of its window to read again.
type Notify struct {
	ID      uint64
	Changed []ring.Span
}

func (*Subscribe) Kind() string  { return "subscribe" }
func (*Subscribed) Kind() string { return "subscribed" }
func (*Notify) Kind() string     { return "notify" }
