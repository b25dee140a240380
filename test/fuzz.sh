#!/usr/bin/env bash
# Runs every fuzz target of the module, one after another, as go test takes only one.
#
#   test/fuzz.sh [TIME_PER_TARGET]
set -euo pipefail
cd "$(dirname "$0")/.."

dirs=$(go list -f '{{.Dir}}' ./...)
while read -r dir; do
	for target in $(grep -shoE '^func Fuzz[A-Za-z0-9_]*' "$dir"/*_test.go | cut -d' ' -f2); do
		echo "== ${dir#"$PWD"/}: $target"
		go test -run '^$' -fuzz "^$target\$" -fuzztime "${1:-30s}" "$dir" </dev/null
	done
done <<<"$dirs"
