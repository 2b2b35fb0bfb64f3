package graph

import (
	"go/ast"
	"go/parser"
	"go/token"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// impurities counts what would take a run out of the simulator's hands.
func impurities(file *ast.File) (count int) {
	for node := range ast.Preorder(file) {
		switch node := node.(type) {
		case *ast.GoStmt, *ast.SelectStmt, *ast.ChanType:
			count++
		case *ast.SelectorExpr:
			from, _ := node.X.(*ast.Ident)
			clock := slices.Contains([]string{"Now", "Since", "Until", "Sleep", "After", "AfterFunc", "NewTimer", "NewTicker"}, node.Sel.Name)
			if from != nil && (from.Name == "time" && clock || slices.Contains([]string{"rand", "net", "os"}, from.Name)) {
				count++
			}
		}
	}
	return count
}

func TestTheGraphKnowsTheWorldOnlyThroughEnv(t *testing.T) {
	files := token.NewFileSet()
	planted, err := parser.ParseFile(files, "", "package p; func f() { go time.Now() }", 0)
	if err != nil || impurities(planted) != 2 {
		t.Fatalf("planted faults were missed: %v", err)
	}
	paths, _ := filepath.Glob("*.go")
	for _, path := range paths {
		if strings.HasSuffix(path, "_test.go") {
			continue
		}
		if file, err := parser.ParseFile(files, path, nil, 0); err != nil || impurities(file) > 0 {
			t.Errorf("%s starts a goroutine, or uses a channel, the clock, randomness or I/O (%v)", path, err)
		}
	}
}
