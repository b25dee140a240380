// Package dict maps the keys of rows and the terms of vectors to small
// consecutive numbers. It knows nothing of weights, rows or segments.
//
// Invariants:
//   - A Dictionary's arrays hold no pointers, so it can be copied into an arena.
//   - Hashes are seeded anew in each process, so they must never be saved.
package dict

import (
	"hash/maphash"
	"math/rand/v2"

	"github.com/pgsindi/pgsindi/index/internal/mem"
)

// A Name is a row's key, or a term's id or token, together with its hash. The
// hash is computed once and serves every dictionary in which the name is looked up.
type Name struct {
	// code has the hash in its upper 32 bits, and the isText flag. Ids are
	// hashed by a bijection, so two ids are equal if their codes are.
	code uint64
	text string
}

const isText = 1 << 31

var (
	textSeed = maphash.MakeSeed()
	idSeed   = rand.Uint32()
)

// ID returns the name of a numeric term.
func ID(id uint32) Name {
	hash := (id ^ idSeed) * 0x9e3779b1
	hash = (hash ^ hash>>15) * 0x85ebca6b
	return Name{code: uint64(hash) << 32}
}

// Text returns the name of a token. It never equals the name of an id.
func Text(text string) Name {
	return Name{code: maphash.String(textSeed, text)<<32 | isText, text: text}
}

// Key returns the name of a row's key. The name shares the key's memory.
func Key(key []byte) Name { return Text(mem.String(key)) }

// Hash returns the name's hash, which is in the upper 32 bits.
func (n Name) Hash() uint64 { return n.code }

// Text returns the key or token that n was made from, or false if n is an id.
func (n Name) Text() (text string, ok bool) { return n.text, n.code&isText != 0 }

// ID returns the id that n was made from, by inverting its hash.
func (n Name) ID() uint32 {
	hash := uint32(n.code>>32) * 0xa5cb9243
	return (hash^hash>>15^hash>>30)*0xe8b2f51 ^ idSeed
}
