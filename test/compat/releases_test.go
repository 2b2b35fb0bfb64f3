// Package compat_test holds the working tree to every release: their daemons
// share a network, it reads their folders and backups, and it keeps their Go API.
// It knows the programs only by their command line, so it outlives their insides.
package compat_test

// releases has a line for each release, which is never changed or removed.
var releases = []release{
	{commit: "191dfe148be4f5761d5930aeff0aba4ad91f1805"},
}
