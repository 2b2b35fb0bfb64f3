package store

import (
	"fmt"
	"sync"
	"testing"

	"github.com/ipfs/go-datastore"
)

func TestABareMapDatastoreIsSafeToShare(t *testing.T) {
	s, err := Open(t.Context(), datastore.NewMapDatastore(), "photos")
	if err != nil {
		t.Fatal(err)
	}
	var users sync.WaitGroup
	for user := range 4 {
		users.Go(func() {
			for i := range 20_000 {
				name := fmt.Sprint(user, i)
				if err := s.SetMeta(t.Context(), name, []byte(name)); err != nil {
					t.Error(err)
				}
				if got, err := s.Meta(t.Context(), name); string(got) != name {
					t.Errorf("read %q for %q: %v", got, name, err)
				}
			}
		})
	}
	users.Wait()
}
