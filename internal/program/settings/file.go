package settings

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
	"github.com/spf13/pflag"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxConfigSize = 1 << 20

func (l loader) loadFile(path string) error {
	text, err := l.readFile(path)
	if err != nil {
		return fmt.Errorf("--config: %w", err)
	}
	text = allowWrappedTickets(text)
	var values map[string]any
	err = toml.Unmarshal(text, &values)
	if malformed, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := malformed.Position()
		if mayHoldTicket(text) {
			return fmt.Errorf("%s: line %d is malformed; a line is a key and a value, and text such as a ticket goes in quotes", path, line)
		}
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

func (l loader) readFile(path string) ([]byte, error) {
	file, err := l.Open(path)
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

func (l loader) setKey(key string, value any, base string) error {
	flag, s := l.flags.Lookup(key), lookup(key)
	items, isList := value.([]any)
	switch _, isTable := value.(map[string]any); {
	case isTable:
		return errors.New("the file has no tables; write each flag's name as a key at the top")
	case flag == nil, key == configFlag, key == resetFlag, key == "help":
		return unknownKey(key)
	case isList && (s == nil || !s.value.shape().isList):
		return errors.New("it takes one value, not a list")
	case l.overruled(flag):
		return nil
	case !isList:
		items = []any{value}
	}
	var words []string
	for _, item := range items {
		word, err := flagText(flag, item, base)
		if err != nil {
			return err
		}
		words = append(words, word)
	}
	return l.set(l.given.file, key, words)
}

func unknownKey(key string) error {
	if lookup(asKey(key)) != nil {
		return fmt.Errorf("unknown key; write it as %s", asKey(key))
	}
	return errors.New("unknown key; the keys are the names of the daemon's settings, as in `skipgraph daemon --help`")
}

// flagText returns a value of the file as it would stand on the command line.
func flagText(flag *pflag.Flag, value any, base string) (string, error) {
	text, isText := value.(string)
	_, isBool := value.(bool)
	_, isNumber := value.(int64)
	placeholder, _ := pflag.UnquoteUsage(flag)
	isPath := placeholder == "file" || placeholder == "folder"
	switch wantsBool := flag.Value.Type() == switchName; {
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
