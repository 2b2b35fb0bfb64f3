package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/node/lease"
	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/protocol"
)

func (p *program) putCommand() *cobra.Command {
	var w api.Write
	var ifAbsent, keepAlive bool
	cmd := &cobra.Command{
		Use:   "put NAME [VALUE]",
		Short: "Publish or update a record",
		Long: `Publishes this peer's record of a name, or replaces it. A VALUE of - is standard
input. With no VALUE the value is empty, and put refuses to blank one that is there.
Once put has succeeded the record is on disk, and every peer's queries see it.

A condition is about this peer's own record, and is no lock between publishers. If it
fails, nothing is written and the exit status is 5. --json prints the new seq.`,
		Example: `  skipgraph put photos/2026/rome.jpg bafy…
  skipgraph put services/print/lobby 10.0.0.7:631 --ttl 30s --keep-alive
  skipgraph put counter 8 --if-seq 1767225600000000001`,
		Args: arguments(1, 2),
	}
	addTTLFlag(cmd, &w.TTL)
	addIfSeqFlag(cmd, &w.If)
	addAsFlag(cmd, &p.as)
	cmd.Flags().BoolVar(&ifAbsent, "if-absent", false, "only if this peer has no record of the name")
	cmd.Flags().BoolVar(&keepAlive, "keep-alive", false, "renew the record until interrupted, and then withdraw it; needs --ttl")
	cmd.MarkFlagsMutuallyExclusive("if-seq", "if-absent")
	checkTTL := cmd.PreRunE
	cmd.PreRunE = func(cmd *cobra.Command, args []string) error {
		if keepAlive && w.TTL < lease.MinTTL {
			return usagef("--keep-alive needs a --ttl of at least %v: how long the record outlives this command if that is killed", lease.MinTTL)
		}
		return checkTTL(cmd, args)
	}
	return p.viaDaemon(cmd, func(ctx context.Context, client *api.Client, args []string) (err error) {
		if w.Name, w.Value = args[0], []byte(optional(args, 1)); ifAbsent {
			w.If = &records.Condition{Absent: true}
		}
		if err := checkName(w.Name); err != nil {
			return err
		}
		if string(w.Value) == "-" {
			if w.Value, err = api.ReadValue(p.stdin); err != nil {
				return err
			}
		} else if len(args) == 1 && p.stdin.isOffered() {
			p.say("the value is empty, since none is given; to take it from standard input, end with -, as in %s", p.suggest("put", w.Name, "-"))
		}
		w.SpareValue = len(args) == 1 && !ifAbsent
		if keepAlive {
			// Renewals are refused under a signing key. Beginning with one gets the reason, and writes nothing.
			if w.Renewal, err = writesWithKey(ctx, client); err != nil {
				return err
			}
		}
		began := time.Now()
		seq, err := client.Put(ctx, w)
		if err == nil && p.json {
			err = printJSON(p.results, api.Written{Stored: new(1), Seq: seq})
		}
		if err != nil || !keepAlive {
			return err
		}
		p.say("keeping %q alive; interrupt this command to withdraw it", w.Name)
		return p.leaseOf(w).Keep(ctx, seq, began)
	})
}

// leaseOf finds the daemon anew for each write, since it may restart on another port.
func (p *program) leaseOf(w api.Write) lease.Lease {
	return lease.Lease{
		TTL: w.TTL, Value: w.Value,
		Read: func(ctx context.Context) (own protocol.Record, err error) {
			err = p.withDaemon(ctx, false, func(client *api.Client) error {
				q, err := client.OwnRecords(ctx, false)
				if err == nil {
					_, err = client.GetMany(ctx, []string{w.Name}, q, func(r row.Row) error {
						own = protocol.Record{Value: r.Value, Seq: r.Seq, Expires: r.Expires}
						return nil
					})
				}
				return err
			})
			return own, err
		},
		Put: func(ctx context.Context, c *records.Condition, renewal bool) (seq uint64, err error) {
			w.If, w.Renewal, w.SpareValue = c, renewal, false
			err = p.withDaemon(ctx, false, func(client *api.Client) error {
				seq, err = client.Put(ctx, w)
				return err
			})
			return seq, err
		},
		Delete: func(ctx context.Context, seq uint64) error {
			return p.withDaemon(ctx, false, func(client *api.Client) error {
				_, err := client.Delete(ctx, w.Name, &records.Condition{Seq: seq})
				return err
			})
		},
		Report: func(err error) {
			if err != nil {
				p.say("cannot renew the record, and trying again: %v", err)
			} else {
				p.say("renewed the record")
			}
		},
	}
}

func addAsFlag(cmd *cobra.Command, key *string) {
	cmd.Flags().StringVar(key, "as", "", "write as the publisher of this signing `key` (default that of this peer's ticket, else this peer)")
}

func writesWithKey(ctx context.Context, client *api.Client) (bool, error) {
	status, err := client.Status(ctx, false)
	return client.As != "" || hasOtherPublisher(status), err
}

func hasOtherPublisher(s api.Status) bool { return s.Publisher != "" && s.Publisher != s.ID }

func addIfSeqFlag(cmd *cobra.Command, condition **records.Condition) {
	cmd.Flags().Func("if-seq", "only if this peer's record of the name has this `seq`, as --json shows it", func(text string) error {
		seq, err := strconv.ParseUint(text, 10, 64)
		if *condition = (&records.Condition{Seq: seq}); err != nil {
			return errors.New("not a record's seq; `skipgraph get NAME --json` shows it")
		}
		return nil
	})
}

func addTTLFlag(cmd *cobra.Command, ttl *time.Duration) {
	cmd.Flags().DurationVar(ttl, "ttl", 0, "expire after this long, such as 90s or 24h (default never)")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if *ttl < 0 {
			return usagef("--ttl cannot be negative")
		}
		return nil
	}
}

func (p *program) deleteCommand() *cobra.Command {
	var prefix bool
	var condition *records.Condition
	cmd := &cobra.Command{
		Use:     "delete NAME",
		Aliases: []string{"rm"},
		Short:   "Withdraw this peer's record",
		Long:    "Withdraws this peer's record of a name. Other publishers' records of that name stay.",
		Args:    arguments(1, 1),
	}
	cmd.Flags().BoolVar(&prefix, "prefix", false, "withdraw all of this peer's records whose names begin with NAME")
	addIfSeqFlag(cmd, &condition)
	addAsFlag(cmd, &p.as)
	cmd.MarkFlagsMutuallyExclusive("if-seq", "prefix")
	return p.viaDaemon(cmd, func(ctx context.Context, client *api.Client, args []string) error {
		if prefix {
			return p.deletePrefix(ctx, client, args[0])
		}
		deleted, err := client.Delete(ctx, args[0], condition)
		if err != nil || !p.json {
			return err
		}
		return printJSON(p.results, api.Written{Deleted: &deleted})
	})
}

func (p *program) deletePrefix(ctx context.Context, client *api.Client, prefix string) error {
	stopProgress := p.showProgress(ctx, "withdrawing", ofStatus(client, func(s api.Status) string {
		if p.as != "" || hasOtherPublisher(s) { // whose records this peer does not count
			return humanize.Bytes(s.BytesSent) + " sent"
		}
		return fmt.Sprintf("this peer still publishes %d records, under all prefixes", s.Published)
	}))
	written, err := client.DeletePrefix(ctx, prefix)
	stopProgress()
	switch {
	case err != nil:
		return err
	case p.json:
		return printJSON(p.results, written)
	case written.Unannounced > 0:
		p.say("%d withdrawn, %d no longer announced", *written.Deleted, written.Unannounced)
	default:
		p.say("%d withdrawn", *written.Deleted)
	}
	return nil
}
