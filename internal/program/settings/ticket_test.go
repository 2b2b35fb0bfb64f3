package settings

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/node/access"
)

func newTicket(t *testing.T) string {
	t.Helper()
	admin, err := access.AdminOf("photos", access.NewKey())
	must(t, err)
	host, err := admin.Issue(access.Pass{Label: "attic", Role: access.Host})
	must(t, err)
	text, err := access.Ticket{Credentials: host}.Text()
	must(t, err)
	return text
}

func TestAFileTakesAWrappedTicketAndNeverQuotesIt(t *testing.T) {
	ticket := newTicket(t)
	lines := regexp.MustCompile(`.{1,60}`).FindAllString(ticket, -1)
	wrapped := strings.Join(lines, "\r\n  ")
	for _, form := range []string{`"%"`, `'%'`, `["%"] # from the mail`, `"""%"""`, "'''\n%\n'''"} {
		cfg, err := start{file: "join = " + strings.Replace(form, "%", wrapped, 1) + "\nrelay = true"}.given(t).Over(nil).Config()
		if must(t, err); !slices.Equal(cfg.Join, []string{ticket}) || !cfg.Relay {
			t.Errorf("%s gave %+v", form, cfg)
		}
	}
	for _, file := range []string{"join = " + wrapped, `join = "` + wrapped, `join = "` + lines[0] + "\"\n" + lines[1]} {
		_, _, err := start{file: file}.load(t)
		if err == nil || strings.Contains(err.Error(), lines[0][10:30]) || strings.Contains(err.Error(), lines[1][:20]) {
			t.Errorf("a malformed file gave %v", err)
		}
	}
}

func TestATicketDropsTheSavedNameAndKind(t *testing.T) {
	saved := valuesOf(t, "--open --network fotos --relay")
	cfg, err := start{variables: "JOIN=" + newTicket(t)}.given(t).Over(saved).Config()
	if must(t, err); cfg.Open || cfg.Network != "" || !cfg.Relay {
		t.Errorf("with a ticket: %+v", cfg)
	}
	cfg, err = start{flags: "--join " + member}.given(t).Over(saved).Config()
	if must(t, err); !cfg.Open || cfg.Network != "fotos" {
		t.Errorf("with an address: %+v", cfg)
	}
}

func TestAMaxStorageOfZeroIsNotTheDefault(t *testing.T) {
	values, err := Saved(folderWith(t, savedText(t, valuesOf(t, "--max-storage 0"))))
	must(t, err)
	lifted, err := values.Config()
	must(t, err)
	usual, err := start{flags: "--reset max-storage"}.given(t).Over(values).Config()
	if must(t, err); len(lifted.Options) != len(usual.Options)+1 {
		t.Errorf("it gives %d options, and the default %d", len(lifted.Options), len(usual.Options))
	}
}
