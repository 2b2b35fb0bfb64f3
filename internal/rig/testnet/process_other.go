//go:build !linux

package testnet

import "os/exec"

func dieWithParent(*exec.Cmd) {}
