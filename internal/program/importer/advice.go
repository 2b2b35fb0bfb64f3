package importer

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/skipgraph/skipgraph/internal/program/row"
)

// eachMember is the jq filter that makes a record of each member of an object.
const eachMember = "to_entries[] | {name: .key, value}"

// convertWith refuses JSON of a shape that is not read. What the filter gives needs no further flag.
func convertWith(shape, filter string) error {
	filter = strings.ReplaceAll(strings.TrimPrefix(filter, ". | "), "'", `'\''`)
	return fmt.Errorf("%s; convert it with: jq -c '%s'", shape, filter)
}

// dumpFilter returns the jq filter for an entry of Consul's or etcd's, or else "".
func dumpFilter(entry object) string {
	key, hasKey := entry.find("key")
	switch {
	case !hasKey || entry.isNamed():
	case entry.hasAny("mod_revision"):
		return "{name_base64: .key, value_base64: .value}"
	case entry.hasAny("flags") && entry.hasAny("value"):
		value, _ := entry.find("value") // Consul's command writes these keys in lower case, and its API does not
		return fmt.Sprintf("{name: .%s, value_base64: .%s}", key.Key, value.Key)
	}
	return ""
}

// filterFor returns the jq filter that makes a record of an element of an array.
func filterFor(element []byte) string {
	members := object(row.Members(element))
	switch filter := dumpFilter(members); {
	case filter != "":
		return filter
	case members.isNamed():
		return "."
	case len(members) > 0:
		return fmt.Sprintf("{name: %s, value: .}", jqPath(members[0].Key))
	case element[0] == '[':
		return "{name: .[0], value: .[1]}"
	}
	return "{name: .}"
}

func jqPath(key string) string {
	quoted, _ := json.Marshal(key)
	if slices.ContainsFunc([]byte(key), func(c byte) bool { return c < 'a' || c > 'z' }) || key == "" {
		return ".[" + string(quoted) + "]"
	}
	return "." + key
}

// refuseNested advises on an object that is not flat. Its first list of objects is taken for the records.
func refuseNested(members object) error {
	for _, m := range members {
		var elements []json.RawMessage
		if json.Unmarshal(m.Value, &elements) == nil && len(elements) > 0 && elements[0][0] == '{' {
			filter := strings.TrimSuffix(jqPath(m.Key)+"[] | "+filterFor(elements[0]), " | .")
			return convertWith(fmt.Sprintf("one JSON object, with a list inside %.40q", m.Key), filter)
		}
	}
	return convertWith("one JSON object, with others or lists inside", eachMember)
}
