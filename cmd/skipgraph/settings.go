package main

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/row"
)

func settingsCommand(p *program) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "settings [KEY [VALUE]]",
		Short: "Print the network's settings, or change one for all peers",
		Long: `Prints the settings in force, or only KEY. An admin of a private network can change one for
all peers, while they run. In an open network each peer has its own, as flags of the daemon.

  replicas, bucket-size, max-records-per-publisher   a number
  max-ttl, rebalance-after, recover-after            a duration, such as 90m
  deny                                               publishers' IDs, with commas between them

The value of deny replaces the whole list, and "" empties it.`,
		Example: `  skipgraph settings
  skipgraph settings replicas
  skipgraph settings replicas 5`,
		Args: arguments(0, 2),
	}
	return p.viaDaemon(cmd, func(ctx context.Context, client *api.Client, args []string) (err error) {
		var all []api.Setting
		if len(args) == 2 {
			all, err = client.Admin().ChangeSetting(ctx, args[0], args[1])
		} else {
			all, err = client.Admin().Settings(ctx)
		}
		if err == nil && len(args) > 0 {
			all, err = onlySetting(all, args[0])
		}
		if err != nil {
			return err
		}
		return p.printSettings(all)
	})
}

func onlySetting(all []api.Setting, key string) ([]api.Setting, error) {
	var keys []string
	for _, s := range all {
		if s.Key == key {
			return []api.Setting{s}, nil
		}
		keys = append(keys, s.Key)
	}
	return nil, usagef("there is no setting %q; the network's are %s", key, strings.Join(keys, ", "))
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
