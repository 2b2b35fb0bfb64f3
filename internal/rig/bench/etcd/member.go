package main

import "go.etcd.io/etcd/server/v3/etcdmain"

// member is etcd's own program, with its flags.
func member(flags []string) { etcdmain.Main(append([]string{"etcd"}, flags...)) }
