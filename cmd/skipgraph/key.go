package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/daemon"
)

const adminWarning = "an admin cannot be revoked: if the network key leaks, the only cure is to found a new network"

func keyCommand(p *program) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "key",
		Short: "Make, list, export and import keys",
		Long: `Keeps the data folder's keys, whether or not its daemon is running.

All devices that have a signing key write as one publisher, with --as. The key named
"network" is a private network's own: whoever has it is an admin, and cannot be revoked.`,
		Example: `  skipgraph key new alice
  skipgraph key export alice | ssh laptop skipgraph key import alice -
  skipgraph key export network | ssh attic skipgraph key import network -`,
		// Cobra would print its help for a misspelt command, and succeed.
		Args: cobra.ArbitraryArgs,
		RunE: func(*cobra.Command, []string) error { return usagef("name one of: new, list, export, import") },
	}
	cmd.AddCommand(
		onKeys(p, &cobra.Command{Use: "new NAME", Short: "Make a signing key, and print its publisher ID", Args: arguments(1, 1)}, p.newKey),
		onKeys(p, &cobra.Command{Use: "list", Short: "Print each key's name and ID", Args: arguments(0, 0)}, p.listKeys),
		onKeys(p, &cobra.Command{Use: "export NAME", Short: "Print a key, which is a secret", Args: arguments(1, 1)}, p.exportKey),
		onKeys(p, &cobra.Command{Use: "import NAME FILE", Short: "Keep an exported key; a FILE of - is standard input", Args: arguments(2, 2)}, p.importKey),
	)
	return cmd
}

func onKeys(p *program, cmd *cobra.Command, act func(ctx context.Context, keys api.KeyStore, args []string) error) *cobra.Command {
	return p.onFolder(cmd, func(dir folder.Dir, args []string) error {
		return daemon.WithKeys(cmd.Context(), dir, p.timeout, func(keys api.KeyStore) error { return act(cmd.Context(), keys, args) })
	})
}

func (p *console) newKey(ctx context.Context, keys api.KeyStore, args []string) error {
	key, err := keys.NewKey(ctx, args[0])
	if err != nil {
		return err
	}
	return p.printKeyID(key)
}

func (p *console) listKeys(ctx context.Context, keys api.KeyStore, _ []string) error {
	all, err := keys.Keys(ctx)
	for _, key := range all {
		if p.json {
			err = errors.Join(err, printJSON(p.results, key))
		} else {
			p.printf("%s\t%s", key.Name, key.ID)
		}
	}
	return err
}

func (p *console) exportKey(ctx context.Context, keys api.KeyStore, args []string) error {
	key, err := keys.ExportKey(ctx, args[0])
	if err != nil {
		return err
	}
	if key.Name == bootstrap.NetworkKey {
		p.say("whoever has this key is an admin, and %s", adminWarning)
	}
	if p.json {
		return printJSON(p.results, key)
	}
	p.printf("%s", key.Key)
	return nil
}

func (p *console) importKey(ctx context.Context, keys api.KeyStore, args []string) error {
	file, err := p.open(args[1])
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	text, err := api.ReadKey(file)
	if err != nil {
		return err
	}
	key, err := keys.ImportKey(ctx, args[0], text)
	if err != nil {
		return err
	}
	if key.Name == bootstrap.NetworkKey {
		p.say("this peer is now an admin, and %s", adminWarning)
	}
	return p.printKeyID(key)
}

func (p *console) printKeyID(key api.KeyInfo) error {
	if p.json {
		return printJSON(p.results, key)
	}
	p.printf("%s", key.ID)
	return nil
}
