package bench

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/maphash"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
)

const valueSize = 100

// sourcePaths lists the files of the Go toolchain's source, which every user has.
var sourcePaths = sync.OnceValues(func() (paths []string, err error) {
	root, err := exec.Command("go", "env", "GOROOT").Output()
	if err != nil {
		return nil, err
	}
	err = fs.WalkDir(os.DirFS(string(bytes.TrimSpace(root))), "src", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			paths = append(paths, path)
		}
		return err
	})
	return paths, err
})

// realNames returns n names in order: the source tree, under as many releases as it takes.
func realNames(t *testing.T, n int) []string {
	paths, err := sourcePaths()
	must(t, err)
	names := make([]string, n)
	for i := range names {
		names[i] = nthName(paths, i)
	}
	slices.Sort(names)
	return names
}

func nthName(paths []string, i int) string {
	return fmt.Sprintf("go1.%d/%s", i/len(paths), paths[i%len(paths)])
}

// scatter deals the names out at random, which is the worst case for links.
func scatter(names []string, peers int) [][]string {
	random, shares := rand.New(rand.NewPCG(1, 1)), make([][]string, peers)
	for _, name := range names {
		i := random.IntN(peers)
		shares[i] = append(shares[i], name)
	}
	return shares
}

// holdOut takes n evenly spaced names out, to be published later.
func holdOut(names []string, n int) (kept, held []string) {
	for i, name := range names {
		if i*n/len(names) == len(held) {
			held = append(held, name)
		} else {
			kept = append(kept, name)
		}
	}
	return kept, held
}

func anyOf[T any](names []T) T { return names[rand.IntN(len(names))] }

// anyRun returns n consecutive names.
func anyRun(names []string, n int) []string { return names[rand.IntN(len(names)-n+1):][:n] }

var valueSeed = maphash.MakeSeed()

// valueOf derives a value from its name, so that any reader can check it.
func valueOf(name string) []byte {
	value := make([]byte, 0, valueSize+8)
	for word := maphash.String(valueSeed, name); len(value) < valueSize; word++ {
		value = binary.LittleEndian.AppendUint64(value, word)
	}
	return value[:valueSize]
}

func checkValue(name string, value []byte) error {
	if !bytes.Equal(value, valueOf(name)) {
		return fmt.Errorf("%q has the wrong value %x", name, value)
	}
	return nil
}

func meanLength(names []string) int { return len(strings.Join(names, "")) / len(names) }
