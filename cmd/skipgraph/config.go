package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
	"github.com/spf13/pflag"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	envPrefix     = "SKIPGRAPH_"
	maxConfigSize = 1 << 20
)

// layers fills the flags that the command line left out: from the environment, and then
// from the file of --config. Both take their names from the flags.
type layers struct {
	flags *pflag.FlagSet
	// check runs after each setting, so that a mistake is traced to where it was made.
	check func() error
	note  func(string)
	open  func(path string) (io.ReadCloser, error)
}

func (l layers) load() error {
	if err := l.check(); err != nil {
		return err
	}
	if err := l.loadEnvironment(); err != nil {
		return err
	}
	if path := l.flags.Lookup("config").Value.String(); path != "" {
		return l.loadFile(path)
	}
	return nil
}

func (l layers) loadEnvironment() error {
	for _, variable := range slices.Sorted(slices.Values(os.Environ())) {
		name, value, _ := strings.Cut(variable, "=")
		key, ours := strings.CutPrefix(name, envPrefix)
		if !ours {
			continue
		}
		switch flag := l.flags.Lookup(asKey(key)); {
		case flag == nil: // no error, since Kubernetes sets SKIPGRAPH_PORT for a service of that name
			l.note(fmt.Sprintf("ignoring %s, which names no flag of the daemon", name))
		case flag.Changed:
		case value == "" && (flag.Name == "dir" || !slices.Contains(neverEmpty, flag.Name)):
		default:
			if err := l.set(flag, value); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
		}
	}
	return nil
}

func asKey(name string) string { return strings.ToLower(strings.ReplaceAll(name, "_", "-")) }

func (l layers) set(flag *pflag.Flag, value string) error {
	if err := l.flags.Set(flag.Name, value); err != nil {
		return explainValue(err)
	}
	return l.check()
}

func (l layers) loadFile(path string) error {
	text, err := l.readFile(path)
	if err != nil {
		return fmt.Errorf("--config: %w", err)
	}
	var values map[string]any
	err = toml.Unmarshal(text, &values)
	if malformed, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := malformed.Position()
		lines := strings.Split(string(text), "\n")
		return fmt.Errorf("%s: line %d: %.60s: %w; a line is a key and a value, as in network = \"photos\"",
			path, line, strings.TrimSpace(lines[min(line, len(lines))-1]), err)
	} else if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	} else if len(values) == 0 {
		return fmt.Errorf("%s has no settings; to resume with the saved ones, leave out --config", path)
	}
	// Only the parser knows the lines.
	var parser unstable.Parser
	for parser.Reset(text); parser.NextExpression(); {
		keys := parser.Expression().Key()
		keys.Next()
		key := string(keys.Node().Data)
		if err := l.setKey(key, values[key], filepath.Dir(path)); err != nil {
			return fmt.Errorf("%s: line %d: %s: %w", path, parser.Shape(keys.Node().Raw).Start.Line, key, err)
		}
	}
	return nil
}

func (l layers) readFile(path string) ([]byte, error) {
	file, err := l.open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(file, unicode.BOMOverride(transform.Nop)), maxConfigSize))
	if len(text) == maxConfigSize {
		return nil, fmt.Errorf("%s has over 1 MiB, so it is no file of settings", path)
	}
	return text, err
}

func (l layers) setKey(key string, value any, base string) error {
	flag := l.flags.Lookup(key)
	items, isList := value.([]any)
	switch _, isTable := value.(map[string]any); {
	case isTable:
		return errors.New("the file has no tables; write each flag's name as a key at the top")
	case flag == nil && l.flags.Lookup(asKey(key)) != nil:
		return fmt.Errorf("unknown key; write it as %s", asKey(key))
	case flag == nil, key == "config", key == "help":
		return errors.New("unknown key; the keys are the names of the daemon's flags")
	case isList && !repeats(flag):
		return errors.New("it takes one value, not a list")
	case flag.Changed:
		return nil
	case !isList:
		items = []any{value}
	}
	for _, item := range items {
		text, err := flagText(flag, item, base)
		if err == nil {
			err = l.set(flag, text)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func repeats(flag *pflag.Flag) bool {
	_, isSlice := flag.Value.(pflag.SliceValue)
	_, isAddresses := flag.Value.(addresses)
	return isSlice || isAddresses
}

// flagText returns a value of the file as it would stand on the command line.
func flagText(flag *pflag.Flag, value any, base string) (string, error) {
	text, isText := value.(string)
	_, isBool := value.(bool)
	_, isNumber := value.(int64)
	placeholder, _ := pflag.UnquoteUsage(flag)
	isPath := placeholder == "file" || placeholder == "folder"
	switch wantsBool := flag.Value.Type() == "bool"; {
	case wantsBool && !isBool:
		return "", errors.New("it takes true or false, with no quotes")
	case wantsBool, isNumber && !isPath:
		return fmt.Sprint(value), nil
	case !isText:
		return "", fmt.Errorf("it takes a %s, not %v; text goes in quotes", placeholder, value)
	case text == "" || !isPath:
		return text, nil
	case strings.HasPrefix(text, "~"):
		return "", errors.New("only a shell knows ~; write the path out")
	case !filepath.IsAbs(text):
		text = filepath.Join(base, text)
	}
	if _, err := os.Stat(text); err != nil && placeholder == "file" {
		return "", err
	}
	return text, nil
}
