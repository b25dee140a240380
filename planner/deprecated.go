package planner

// Twin is the former name of RewriteKind.
//
// Deprecated: Use RewriteKind.
type Twin = RewriteKind

// MaxSettled is the former name of MaxPinned.
//
// Deprecated: Use MaxPinned.
const MaxSettled = MaxPinned

// Twin is the former name of Rewrite.
//
// Deprecated: Use Draft.Rewrite.
func (d Draft) Twin(kind RewriteKind, s *Search, key []KeyColumn) (string, *Reason) {
	return d.Rewrite(kind, s, key)
}

// Settle is the former name of Pin.
//
// Deprecated: Use Draft.Pin.
func (d Draft) Settle(s *Search, key []KeyColumn) Draft { return d.Pin(s, key) }

// Settled is the former name of Pinned.
//
// Deprecated: Use Draft.Pinned.
func (d Draft) Settled() int { return d.Pinned() }
