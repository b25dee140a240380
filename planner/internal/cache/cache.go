// Package cache is a least-recently-used cache that is bounded by bytes. It knows
// nothing of its values, so the caller says how large each is.
package cache

import (
	"math"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// overhead is about the number of bytes that an entry takes beside its value.
const overhead = 256

// A Cache holds at most its capacity, or else only its newest entry. It is safe for concurrent use.
type Cache[K comparable, V any] struct {
	mu      sync.Mutex
	entries *simplelru.LRU[K, entry[V]]
	free    int
}

type entry[V any] struct {
	value V
	bytes int
}

// New returns an empty cache with a capacity in bytes.
func New[K comparable, V any](capacity int) *Cache[K, V] {
	c := &Cache[K, V]{free: capacity}
	// NewLRU fails only for a size below 1.
	c.entries, _ = simplelru.NewLRU(math.MaxInt, func(_ K, evicted entry[V]) { c.free += evicted.bytes })
	return c
}

// Get returns the value of a key. If there is none, it calls compute without holding a lock, and adds the result.
func (c *Cache[K, V]) Get(key K, compute func() (value V, bytes int)) V {
	c.mu.Lock()
	found, ok := c.entries.Get(key)
	c.mu.Unlock()
	if ok {
		return found.value
	}
	value, bytes := compute()
	c.Add(key, value, bytes)
	return value
}

// Add sets the value of a key.
func (c *Cache[K, V]) Add(key K, value V, bytes int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.entries.Remove(key)
	c.entries.Add(key, entry[V]{value, bytes + overhead})
	for c.free -= bytes + overhead; c.free < 0 && c.entries.Len() > 1; {
		c.entries.RemoveOldest()
	}
}
