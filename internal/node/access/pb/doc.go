// Package pb has the messages of private networks, generated from protocol/access/access.proto.
package pb

//go:generate buf generate ../../../../protocol/access
