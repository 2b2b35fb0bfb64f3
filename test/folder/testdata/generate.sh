#!/bin/sh
# Writes the fixtures of a new format with the skipgraph on PATH:
#
#	./generate.sh format2
#
# Those of a released format are never written again. Their keys protect nothing.
set -eu
out=$1
mkdir "$out"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

start() {
	dir=$1
	shift
	skipgraph daemon --dir "$dir" "$@" >/dev/null &
	skipgraph status --dir "$dir" --wait >/dev/null
}

stop() {
	kill "$1"
	wait "$1"
}

publish() {
	skipgraph import --dir "$1" --format jsonl - <<-'END'
		{"name":"2026/rome/001.jpg","value":"the Pantheon"}
		{"name":"a//b/../c"}
		{"name":"changed","value":"old"}
		{"name":"deleted","value":"gone"}
		{"name_base64":"/wAvgA==","value_base64":"AP8K"}
	END
	skipgraph put --dir "$1" expired --ttl 2s
	skipgraph put --dir "$1" lasting 'until next century' --ttl 876000h
}

# revise comes after a restart, so that a store has both a table and a log.
revise() {
	skipgraph put --dir "$1" changed new
	skipgraph delete --dir "$1" deleted
}

loopback=/ip4/127.0.0.1/tcp/0

start "$out/owner" --network photos --listen $loopback --owner
publish "$out/owner"
stop $!
start "$out/owner"
revise "$out/owner"
stop $!

# The peer with buckets hosts a guest's records. The guest gives out an address that
# cannot be dialled, so that a peer which remembers it contacts nobody.
start "$out/buckets" --network photos --listen $loopback --replicas 2 --bucket-size 4
publish "$out/buckets"
stop $!
start "$out/buckets"
host=$!
addr=$(skipgraph status --dir "$out/buckets" --json | grep -o '/ip4/[^"]*')
start "$work/guest" --join "$addr" --listen $loopback --announce /memory/1 --client
skipgraph put --dir "$work/guest" changed "the guest's"
skipgraph put --dir "$work/guest" withdrawn
skipgraph delete --dir "$work/guest" withdrawn
revise "$out/buckets"
stop $host
stop $!

rm "$out"/*/token "$out"/*/lock "$out"/*/api.port "$out"/*/store/LOCK
cp -R "$out/buckets" "$work/copy"
skipgraph backup --dir "$work/copy" "$out/buckets.backup"
