package main

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/skipgraph/skipgraph/internal/program/settings"
)

// explainFlagError adds the next step to the mistakes that are easily made.
func explainFlagError(cmd *cobra.Command, err error) error {
	missing, unknown := errors.AsType[*pflag.NotExistError](err)
	_, malformed := errors.AsType[*pflag.InvalidSyntaxError](err)
	// An unknown --word is a typo, unless it may be the value of a put.
	if (malformed || unknown && (missing.GetSpecifiedShortnames() != "" || cmd.Name() == "put")) && strings.Contains(cmd.Use, " ") {
		start, _, _ := strings.Cut(err.Error(), "\n") // the rest may be a private key
		return fmt.Errorf("%.80s; an argument that begins with a dash goes after --, as in `skipgraph put -- offset -5`", start)
	}
	if invalid, ok := errors.AsType[*pflag.InvalidValueError](err); ok && invalid.GetFlag().Name == "prefix" && invalid.GetFlag().Value.Type() == "bool" {
		return fmt.Errorf("--prefix takes no value here; write `skipgraph %s %s --prefix`", cmd.CalledAs(), shellWord(invalid.GetValue()))
	}
	return explainValue(err)
}

func explainValue(err error) error {
	invalid, ok := errors.AsType[*pflag.InvalidValueError](err)
	if !ok {
		return err
	}
	if flag := invalid.GetFlag(); flag.Value.Type() == "duration" {
		if _, why := settings.ParseDuration(invalid.GetValue()); why != nil {
			return fmt.Errorf("--%s %w", flag.Name, why)
		}
	}
	return err
}

// suggest returns a command line that acts on the same data folder as this one.
func (p *program) suggest(command string, args ...string) string {
	words := []string{"skipgraph", command}
	if p.dirFlag != "" {
		words = append(words, "--dir", shellWord(p.dirFlag))
	}
	if strings.HasPrefix(optional(args, 0), "-") {
		words = append(words, "--")
	}
	for _, arg := range args {
		words = append(words, shellWord(arg))
	}
	return "`" + strings.Join(words, " ") + "`"
}

// aimHints makes the commands that a message suggests act on this one's data folder. The daemon
// words its messages without knowing how it was addressed.
func (p *program) aimHints(message string) string {
	for _, command := range []string{"recover", "leave --force", "invites", "key list"} {
		message = strings.ReplaceAll(message, "`skipgraph "+command+"`", p.suggest(command))
	}
	return message
}

var plainWord = regexp.MustCompile(`^[\w./:@+-]+$`)

func shellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
