// Package pb has the messages of the gateway protocol, generated from
// protocol/gateway/gateway.proto.
package pb

//go:generate buf generate ../../../../protocol/gateway
