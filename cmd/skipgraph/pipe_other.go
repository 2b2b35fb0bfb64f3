//go:build !unix

package main

import "os"

// Here only a read or a write shows that the other end has gone.

func hasNoReader(*os.File) bool { return false }
func isDrained(*os.File) bool   { return false }
