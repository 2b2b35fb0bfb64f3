package records

import (
	"slices"
	"testing"
)

func TestAReplacedWriteDoesNotMoveItsSuccessorForward(t *testing.T) {
	got := LastOfEachName([]string{"a=1", "b=1", "a=2", "c=1"}, func(write string) string { return write[:1] })
	if want := []string{"b=1", "a=2", "c=1"}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
