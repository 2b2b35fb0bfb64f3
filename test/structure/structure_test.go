// Package structure holds the source to the rules of docs/architecture.md.
package structure

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

const module = "github.com/skipgraph/skipgraph/"

// order lists the packages from the top. Each may import only those after it.
var order = strings.Fields(`
	cmd/skipgraph internal/program/daemon internal/program/demo internal/program/settings internal/program/api internal/program/page internal/program/archive internal/program/importer internal/program/routing internal/program/row
	internal/rig/experiment internal/rig/sim
	bootstrap internal/node/discover internal/node/nat internal/node/p2phost internal/node/folder
	hybrid overlay internal/node/gateway internal/node/gateway/pb internal/node/lease internal/node/release
	internal/node/streams internal/node/door internal/node/keyring internal/node/access internal/node/access/pb internal/node/background
	internal/node/twins internal/node/greet internal/node/contacts internal/node/conns internal/node/signature
	internal/core internal/core/layout internal/core/layout/owner internal/core/layout/bucket internal/core/layout/bucket/follow internal/core/layout/bucket/host internal/core/layout/bucket/client
	internal/core/mirror internal/core/watch internal/core/changelog internal/core/records internal/core/store internal/core/scan internal/core/check internal/core/graph internal/core/member
	internal/core/env internal/core/timing internal/core/wire internal/core/layout/bucket/agree internal/core/layout/bucket/descriptor
	internal/core/query internal/core/scope internal/core/ring protocol protocol/pb`)

// unlisted are packages that only tests and applications import.
var unlisted = strings.Fields(`examples test internal/rig/bench internal/rig/testnet internal/core/env/envtest internal/node/gateway/gatewaytest overlay/overlaytest overlay/keys overlay/discovery overlay/datastore`)

// A rule returns what is wrong with the files of one package.
type rule func(pkg string, files []*ast.File) []string

func importsRunDown(pkg string, files []*ast.File) (faults []string) {
	rank := slices.Index(order, pkg)
	if rank < 0 {
		if slices.ContainsFunc(unlisted, func(dir string) bool { return strings.HasPrefix(pkg+"/", dir+"/") }) {
			return nil
		}
		return []string{"it is not in the list of packages"}
	}
	for _, file := range files {
		for _, spec := range file.Imports {
			if imported, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), module); ours && slices.Index(order, imported) <= rank {
				faults = append(faults, "it imports "+imported+", which is not below it")
			}
		}
	}
	return faults
}

func inCore(pkg string) bool {
	rank := slices.Index(order, pkg)
	return rank >= slices.Index(order, "internal/core") && rank <= slices.Index(order, "internal/core/member")
}

// coreUsesEnv finds what would take a run out of the simulator's hands.
func coreUsesEnv(pkg string, files []*ast.File) (faults []string) {
	clock := strings.Fields("Now Since Until Sleep After AfterFunc NewTimer NewTicker")
	for _, file := range files {
		for node := range ast.Preorder(file) {
			switch node := node.(type) {
			case *ast.GoStmt, *ast.SelectStmt, *ast.ChanType:
				faults = append(faults, "it uses a goroutine or a channel")
			case *ast.SelectorExpr:
				from := fmt.Sprint(node.X)
				if from == "time" && slices.Contains(clock, node.Sel.Name) || from == "rand" || from == "net" || from == "os" {
					faults = append(faults, "it uses "+from+"."+node.Sel.Name+", and not the Env")
				}
			}
		}
	}
	if !inCore(pkg) {
		return nil
	}
	return faults
}

func typesAreSmall(pkg string, files []*ast.File) (faults []string) {
	const maxMethods = 40
	methods := map[string]int{}
	for _, file := range files {
		for _, decl := range file.Decls {
			if f, ok := decl.(*ast.FuncDecl); ok && f.Recv != nil {
				for node := range ast.Preorder(f.Recv.List[0].Type) {
					if name, ok := node.(*ast.Ident); ok {
						methods[name.Name]++
						break
					}
				}
			}
		}
	}
	for name, count := range methods {
		if count > maxMethods && pkg+"."+name != "overlay.Node" {
			faults = append(faults, fmt.Sprintf("%s has %d methods", name, count))
		}
	}
	return faults
}

// noHelperEmbedsItsParent goes by the usual sign: an embedded pointer to a type of the same package.
func noHelperEmbedsItsParent(_ string, files []*ast.File) (faults []string) {
	for _, file := range files {
		for node := range ast.Preorder(file) {
			if s, ok := node.(*ast.StructType); ok {
				for _, field := range s.Fields.List {
					if pointer, ok := field.Type.(*ast.StarExpr); ok && len(field.Names) == 0 {
						if name, local := pointer.X.(*ast.Ident); local {
							faults = append(faults, "a struct embeds *"+name.Name)
						}
					}
				}
			}
		}
	}
	return faults
}

// parse returns the files of each package in a tree, but for tests and generated code.
func parse(t *testing.T, tree fs.FS) map[string][]*ast.File {
	packages := map[string][]*ast.File{}
	err := fs.WalkDir(tree, ".", func(name string, _ fs.DirEntry, err error) error {
		if path.Base(name) == "node_modules" {
			return fs.SkipDir
		}
		if err != nil || path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go") || strings.HasSuffix(name, ".pb.go") {
			return err
		}
		source, err := fs.ReadFile(tree, name)
		if err != nil {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, source, 0)
		packages[path.Dir(name)] = append(packages[path.Dir(name)], file)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return packages
}

func TestRules(t *testing.T) {
	packages := parse(t, os.DirFS("../.."))
	for _, pkg := range order {
		if packages[pkg] == nil {
			t.Errorf("%s is in the list, but has no files", pkg)
		}
	}
	for name, test := range map[string]struct {
		rule    rule
		planted string
	}{
		"imports run down":            {importsRunDown, `import _ "` + module + `internal/core/records"`},
		"the core uses the Env":       {coreUsesEnv, "var _ = time.Now()"},
		"types are small":             {typesAreSmall, strings.Repeat("func (g *Graph) f() {}\n", 41)},
		"no helper embeds its parent": {noHelperEmbedsItsParent, "type round struct{ *Graph }"},
	} {
		t.Run(name, func(t *testing.T) {
			planted := parse(t, fstest.MapFS{"f.go": {Data: []byte("package graph\n" + test.planted)}})["."]
			if len(test.rule("internal/core/graph", planted)) != 1 {
				t.Error("a planted fault was missed")
			}
			for _, pkg := range slices.Sorted(maps.Keys(packages)) {
				for _, fault := range test.rule(pkg, packages[pkg]) {
					t.Errorf("%s: %s", pkg, fault)
				}
			}
		})
	}
}
