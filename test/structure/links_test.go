package structure

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

var (
	codeBlock   = regexp.MustCompile("(?s)```.*?```")
	link        = regexp.MustCompile(`\]\(([^:)#\s]*)(?:#([^)\s]+))?\)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.*)$`)
	punctuation = regexp.MustCompile(`[^\pL\pN _-]`)
)

func anchorsOf(page []byte) (anchors []string) {
	for _, h := range heading.FindAllSubmatch(codeBlock.ReplaceAll(page, nil), -1) {
		anchors = append(anchors, strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(string(h[1])), ""), " ", "-"))
	}
	return anchors
}

func brokenLinks(t *testing.T, tree fs.FS) (broken []string) {
	for _, pattern := range []string{"*.md", "js/*.md", "docs/*.md", "docs/*/*.md"} {
		pages, _ := fs.Glob(tree, pattern) // the patterns are well formed
		for _, page := range pages {
			text, err := fs.ReadFile(tree, page)
			if err != nil {
				t.Fatal(err)
			}
			for _, l := range link.FindAllStringSubmatch(codeBlock.ReplaceAllString(string(text), ""), -1) {
				target := page
				if l[1] != "" {
					target = path.Join(path.Dir(page), l[1])
				}
				content, _ := fs.ReadFile(tree, target) // a folder has none
				if _, err := fs.Stat(tree, target); err != nil || l[2] != "" && !slices.Contains(anchorsOf(content), l[2]) {
					broken = append(broken, page+": "+l[0])
				}
			}
		}
	}
	return broken
}

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	planted := fstest.MapFS{"a.md": {Data: []byte("## A `b`, c\n[1](#a-b-c) [2](#d) [3](e.md) [4](https://example.com)")}}
	if broken := brokenLinks(t, planted); len(broken) != 2 {
		t.Errorf("of two planted faults it finds %q", broken)
	}
	for _, fault := range brokenLinks(t, os.DirFS("../..")) {
		t.Error(fault)
	}
}
