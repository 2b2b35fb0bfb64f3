// Package overlay is an ordered index that libp2p peers hold together: a skip
// graph of signed records, which any member can read by name, prefix or range.
//
// [New] attaches a [Node] to a host that the application owns. A new node is a
// network of one, usable at once, until [Node.Join] introduces it to others.
// Package bootstrap also builds the host and finds the members.
//
// # Records
//
// Names are bytes, compared as bytes and never normalised. A record is
// identified by its name and its publisher, so several peers may offer one name,
// and none can change another's record.
//
// # Consistency
//
// A record whose Put succeeded before a query began, and that is not changed
// during the query, is in the answer exactly once and in order, whichever peer
// asks. One whose Delete succeeded before is not. An answer is not a snapshot:
// a record that changes meanwhile may appear in either version, or not at all.
//
// When part of an answer could not be read, the caller gets what could be
// read and a [*PartialError]. Once a silent peer is declared dead, answers are
// complete without it, and [Node.Status] names it as lost. Each side of a
// network split answers for itself.
package overlay
