//go:build !linux

package testnet

import (
	"errors"
	"net"
)

func (*Machine) dial(string) (net.Conn, error) { return nil, errors.ErrUnsupported }
