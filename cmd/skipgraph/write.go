package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/skipgraph/skipgraph/internal/api"
)

func (p *program) putCommand() *cobra.Command {
	var ttl time.Duration
	cmd := &cobra.Command{
		Use:   "put NAME [VALUE]",
		Short: "Publish or update a record",
		Long: `Publishes this peer's record of a name, or replaces it. A VALUE of - is standard
input. Once put has succeeded the record is on disk, and every peer's queries see it.`,
		Example: `  skipgraph put photos/2026/rome.jpg bafy…
  skipgraph put services/print/lobby 10.0.0.7:631 --ttl 5m`,
		Args: arguments(1, 2),
	}
	addTTLFlag(cmd, &ttl)
	return p.viaDaemon(cmd, func(ctx context.Context, client *api.Client, args []string) (err error) {
		name, value := args[0], []byte(optional(args, 1))
		if err := checkName(name); err != nil {
			return err
		}
		if string(value) == "-" {
			if value, err = api.ReadValue(p.stdin); err != nil {
				return err
			}
		}
		if err := client.Put(ctx, name, value, ttl); err != nil || !p.json {
			return err
		}
		return printJSON(p, api.Written{Stored: new(1)})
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
	cmd := &cobra.Command{
		Use:     "delete NAME",
		Aliases: []string{"rm"},
		Short:   "Withdraw this peer's record",
		Long:    "Withdraws this peer's record of a name. Other publishers' records of that name stay.",
		Args:    arguments(1, 1),
	}
	cmd.Flags().BoolVar(&prefix, "prefix", false, "withdraw all of this peer's records whose names begin with NAME")
	return p.viaDaemon(cmd, func(ctx context.Context, client *api.Client, args []string) error {
		withdraw := client.Delete
		if prefix {
			withdraw = client.DeletePrefix
		}
		deleted, err := withdraw(ctx, args[0])
		switch {
		case err != nil:
			return err
		case p.json:
			return printJSON(p, api.Written{Deleted: &deleted})
		case prefix:
			p.say("%d withdrawn", deleted)
		}
		return nil
	})
}
