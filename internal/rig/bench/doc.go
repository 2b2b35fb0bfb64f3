// Package bench measures skipgraph beside kad-dht and etcd, and checks every answer.
//
//	go test ./internal/rig/bench -v -run Report -timeout 1h -sections all
//
// prints the tables of docs/benchmarks.md. The benchmark is a test because
// virtual time exists only in tests. Without -sections it is skipped, and what
// remains are quick tests that guard the counts of messages and round trips.
package bench
