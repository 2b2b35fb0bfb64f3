// Package pb holds the protobuf messages of the wire protocol, generated from
// skipgraph.proto.
package pb

//go:generate buf generate
