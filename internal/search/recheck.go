package search

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/fallback"
)

const (
	// maxRetries bounds how often concurrent commits may send a search round again.
	maxRetries = 6
	// fewChanges is the number of changed rows up to which a search adds them to its candidates instead of taking a new view.
	fewChanges = 256
)

// A finding says how the commits that landed during a search affect its page.
type finding int

const (
	// unaffected means that the page shows each commit whole or not at all.
	unaffected finding = iota
	// missesRows means that the page may show only a part of a commit, and that the commit's other rows are now candidates.
	missesRows
	// outdated means that adding candidates cannot repair the page, so the search has to start over with a new view.
	outdated
)

// needsRecheck reports whether a page that passed the check may show a part of
// a commit. Finding out takes a round trip and a second wait. An approximate
// search spends that only if the page is short, or ends on a score that the index did not predict.
func (s *search) needsRecheck(p Page) bool {
	r, c := s.request, s.candidates
	hits, depth := c.hits, r.depth()
	switch {
	case r.NoRecheck:
		return false
	case r.Recall == 1 || s.check(p) == exhausted:
		return true
	case !p.Last.Valid || !p.holds(depth) || len(hits) < depth || r.NullsFirst && s.strategy.nulls > 0:
		return false
	case !r.Filtered:
		hits = hits[:depth]
	}
	return !slices.ContainsFunc(hits[depth-1:], func(hit index.Hit) bool { return math.Abs(hit.Score-p.Last.Product) <= c.slack })
}

// recheck looks at the commits that have landed since the view was taken.
func (s *search) recheck(ctx context.Context) (finding, error) {
	if !s.needsRecheck(s.page) {
		return unaffected, nil
	}
	c := s.candidates
	commits, inside, err := s.concurrentCommits(ctx)
	if commits == nil || err != nil {
		return unaffected, err
	}
	outside := slices.DeleteFunc(slices.Clone(commits.Keys), func(key []byte) bool { return inside[string(key)] })
	touchesCandidates := len(outside) < len(commits.Keys)

	// A commit, also one to another table, may have made a hidden candidate visible.
	wasHidden := keySet(c.hidden)
	missing, hidden, err := s.visible(slices.Concat(c.hidden, outside))
	if err != nil {
		return unaffected, err
	}
	revealed := slices.ContainsFunc(missing, func(key []byte) bool { return wasHidden[string(key)] })

	changedOtherRows := len(missing) > 0 || !commits.Known
	inPart := revealed || changedOtherRows && s.reachedThePage(commits, touchesCandidates)
	c.fromPostgres = false
	switch {
	case c.tieBroken && touchesCandidates:
		// The row that is next in the order of the tie is no candidate.
		return outdated, s.countRetry()
	case s.lostRankedRow():
		// A commit to another table has changed which rows pass, so the keys that pass are out of date.
		return outdated, s.countRetry()
	case !inPart:
		return unaffected, nil
	case !commits.Known || len(missing) > max(fewChanges, len(c.keys)):
		return outdated, s.countRetry()
	}
	c.keys, c.hidden = append(c.keys, missing...), hidden
	return missesRows, s.countRetry()
}

// reachedThePage reports whether the page may show some of the changes of commits that have also changed rows which are no candidates.
func (s *search) reachedThePage(commits *Commits, touchesCandidates bool) bool {
	switch {
	case commits.Split:
		return true
	case s.candidates.fromPostgres && (!commits.Known || len(commits.Keys) > 1):
		// If Postgres chose the candidates after a commit, the rows that the commit removed are already missing from them.
		return true
	case s.check(s.page) == exhausted:
		// One commit could take a candidate out after another had put a row in, and then the page would be too short.
		// With other tables in the filter, a commit can take a candidate out without touching it.
		return !commits.Known || touchesCandidates || s.request.Joined
	}
	return false
}

// lostRankedRow reports whether one of the best rows that passed the filter earlier is missing from the page.
// It applies only to a filter that reads more than the row, because the index hears of no commit to other tables.
func (s *search) lostRankedRow() bool {
	passing := s.strategy.passing
	switch {
	case passing == nil || s.request.RowLocal || s.candidates.tieBroken:
		return false
	case s.page.Rows == 0:
		return passing.rows > s.page.Skipped
	}
	best := s.bestCase()
	return best.Last.Valid && (!s.page.Last.Valid || s.page.Last.Product < best.Last.Product-2*s.candidates.slack)
}

// takeInCommits adds the rows of concurrent commits to the next round's candidates, after a page has failed the
// check. It does so only in a search without a filter, where a commit is the likely cause of the failure.
func (s *search) takeInCommits(ctx context.Context) (finding, error) {
	if s.request.Filtered || s.request.NoRecheck {
		return unaffected, nil
	}
	switch commits, _, err := s.concurrentCommits(ctx); {
	case commits == nil || err != nil:
		return unaffected, err
	case !commits.Known || len(commits.Keys) > fewChanges:
		return outdated, s.countRetry()
	}
	return missesRows, nil
}

// concurrentCommits returns the commits since the last look, or nil if no transaction has
// ended. It also returns the candidates as a set, and moves the search's position past those commits.
func (s *search) concurrentCommits(ctx context.Context) (_ *Commits, candidates map[string]bool, err error) {
	if s.position, err = s.session.Position(); err != nil || s.position.Snapshot.Equal(s.rechecked) {
		return nil, nil, err
	}
	if err := s.session.Verify(); err != nil {
		return nil, nil, err
	}
	candidates = keySet(s.candidates.keys, s.candidates.hidden)
	commits, err := s.index.Commits(ctx, s.rechecked, s.position, candidates)
	if commits.Known {
		s.rechecked, s.touched = s.position.Snapshot, append(s.touched, commits.Keys...)
	}
	return &commits, candidates, err
}

// committedSinceOpen reports whether a transaction has ended since the view was taken, and moves the search's position forward.
func (s *search) committedSinceOpen() (_ bool, err error) {
	// A page that lacks the rows of an outer join would lack them again.
	if s.request.OuterJoin {
		return false, nil
	}
	if s.position, err = s.session.Position(); err != nil || s.position.Snapshot.Equal(s.opened) {
		return false, err
	}
	return true, cmp.Or(s.session.Verify(), s.countRetry())
}

func (s *search) countRetry() error {
	if s.retries++; s.retries > maxRetries {
		return fallback.Because(fallback.ConcurrentCommits)
	}
	return nil
}
