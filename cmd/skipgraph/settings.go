package main

import (
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/row"
)

func settingsCommand(p *program) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "settings [KEY VALUE]",
		Short: "Print the network's settings, or change one for all peers",
		Long: `Prints the settings in force. An admin of a private network can change one for all peers,
while they run. In an open network each peer has its own, as flags of the daemon.

  replicas, bucket-size, max-records-per-publisher   a number
  max-ttl, rebalance-after, recover-after            a duration, such as 90m
  deny                                               publishers' IDs, with commas between them

The value of deny replaces the whole list, and "" empties it.`,
		Example: `  skipgraph settings
  skipgraph settings replicas 5`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return nil
			}
			return arguments(2, 2)(cmd, args)
		},
	}
	return p.viaDaemon(cmd, func(ctx context.Context, client *api.Client, args []string) error {
		if len(args) == 0 {
			all, err := client.Admin().Settings(ctx)
			if err != nil {
				return err
			}
			return p.printSettings(all)
		}
		all, err := client.Admin().ChangeSetting(ctx, args[0], args[1])
		if err != nil {
			return err
		}
		return p.printSettings(slices.DeleteFunc(all, func(s api.Setting) bool { return s.Key != args[0] }))
	})
}

func (p *console) printSettings(all []api.Setting) error {
	if p.json {
		values := map[string]string{}
		for _, s := range all {
			values[s.Key] = s.Value
		}
		return printJSON(p.results, values)
	}
	for _, s := range all {
		p.printf("%s\t%s", s.Key, row.Escape(s.Value))
	}
	return nil
}
