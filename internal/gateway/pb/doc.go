// Package pb has the messages of the gateway protocol, generated from
// protocol/gateway/gateway.proto by running `buf generate` there.
package pb
