// Package search runs one search, from an immutable Request to an Outcome.
//
// The index only proposes keys. Postgres fetches and scores those rows on the
// client's own connection, and the search checks that no row which was left out
// could belong on the page. The method run has the whole of that, with every way
// in which a search can go round again.
//
// The package knows no SQL and no sockets. It uses only the interfaces Session
// and Index, so its decisions are tested without Postgres.
//
// Invariants:
//
//   - A page is accepted only on the scores that Postgres computed.
//   - A page is never shorter than Postgres's own would have been at some moment during the search.
//   - Under row security, Session.Fetch gets only keys that Session.Visible has returned.
//   - Work that may come to nothing stays within the budget of package cost.
package search

import (
	"cmp"
	"context"
	"errors"

	"github.com/pgsindi/pgsindi/internal/fallback"
	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/search/cost"
)

// A search is the state of one Run.
type search struct {
	request    *Request
	session    Session
	index      Index
	statistics *cost.Statistics

	position mvcc.Position // the session's snapshot and WAL positions, as last read
	view     *View
	opened   mvcc.Snapshot // the snapshot for which the view was taken
	retries  int           // how often concurrent commits have sent the search round again

	keysFirst  bool
	strategy   strategy
	candidates *candidates
	page       Page

	// rechecked is the latest snapshot whose commits the search has examined.
	// touched has the keys that were changed between the snapshots opened and rechecked.
	rechecked mvcc.Snapshot
	touched   [][]byte

	report Report
}

// A step is where the loop of run goes next.
type step int

const (
	openView step = iota
	chooseStrategy
	checkCandidates
	fetchPage
	checkPage
	recheckPage
)

// Run runs a search. An error is one of the session's, or the cause of ctx's end.
func Run(ctx context.Context, request *Request, session Session, index Index, statistics *cost.Statistics) (Outcome, error) {
	s := &search{request: request, session: session, index: index, statistics: statistics, position: request.Position, keysFirst: request.KeysFirst}
	kind, err := s.run(ctx)
	outcome := Outcome{Kind: kind, Page: s.page, Report: s.finalReport()}
	if s.candidates != nil {
		outcome.Candidates = s.candidates.keys
	}
	if refusal, ok := errors.AsType[*fallback.Error](err); ok {
		outcome.Kind, outcome.Fallback, err = Fallback, refusal, nil
	}
	return outcome, err
}

// run is a whole search. The index proposes keys, the candidates, from a view that does not change.
// Postgres makes a page of rows from them, which is accepted if no other row could belong on it.
//
// Any error ends the loop; a *fallback.Error leaves the statement to Postgres. A case that
// does not set next has learned something that its step needs, and the step runs again.
func (s *search) run(ctx context.Context) (_ Kind, err error) {
	for next := openView; err == nil; err = cmp.Or(err, context.Cause(ctx)) {
		switch next {
		case openView:
			// Wait until the index has every commit that the session can see. If
			// the index is too far ahead of the snapshot, try again with a newer one.
			if err = s.open(ctx); s.view != nil {
				next = chooseStrategy
			}

		case chooseStrategy:
			action := s.choose()
			if s.request.PlanOnly && (action == fetchPassingKeys || action == searchIndex) {
				return s.planned(action), nil
			}
			switch action {
			case askEstimate:
				err = s.estimate()
			case previewRanking:
				err = s.previewRanking(ctx)
			case fetchPassingKeys:
				err = s.fetchPassing()
			case searchIndex:
				next, err = checkCandidates, s.findCandidates(ctx)
			case takeAllRows:
				s.strategy.want = s.eligible()
			case scanTable:
				s.saveStatistics()
				return Scan, nil
			case outOfBudget:
				return s.giveUp()
			}

		case checkCandidates:
			// The index's own scores may show that these candidates will not do. Then Postgres need not fetch them.
			switch best := s.bestCase(); s.check(best) {
			case endsInUnpricedTie:
				err = s.priceTies(tiedRows(best))
			case tooFewCandidates:
				s.widenAtOnce(best)
				next = chooseStrategy
			default:
				next, err = fetchPage, s.startRound()
			}

		case fetchPage:
			// Postgres runs the client's statement on the candidates alone. Under READ
			// COMMITTED it takes a new snapshot for that, which may see commits that the view lacks.
			next, err = checkPage, s.fetch()

		case checkPage:
			switch s.check(s.page) {
			case complete, exhausted:
				s.learn()
				next = recheckPage
			case tooFewCandidates:
				// The filter has rejected too many, or a concurrent commit has deleted a candidate or made it
				// worse. In a search without a filter, that commit's rows join the next round's candidates.
				s.widen()
				var found finding
				if found, err = s.takeInCommits(ctx); found == outdated {
					next = openView
				} else {
					next = chooseStrategy
				}
			case endsInUnpricedTie:
				err = s.priceTies(tiedRows(s.page))
			case endsInTie:
				next, err = fetchPage, s.breakTie()
			case tooLarge:
				next, err = chooseStrategy, s.switchToKeysFirst()
			case stuck:
				// More candidates cannot help. If a concurrent commit may be the cause, start over.
				var committed bool
				if committed, err = s.committedSinceOpen(); err == nil && !committed {
					return s.giveUp()
				}
				next = openView
			}

		case recheckPage:
			// A commit that landed since the view was taken may count whole or not at all. If it changed no
			// candidate, the page is the one from before the commit. If it changed both candidates and other
			// rows, the page shows only a part of it. An exact search always looks for such commits. An
			// approximate search looks only if the page is not what the index predicted: see needsRecheck.
			var found finding
			switch found, err = s.recheck(ctx); found {
			case unaffected:
				return s.answered(), err
			case missesRows:
				// The commit's other rows have joined the candidates, so the next page shows all of it.
				next = fetchPage
			case outdated:
				// More candidates cannot repair the page, as when the commit changed very many rows. Take a
				// new view, which has the commit. After maxRetries of either kind, the search is a fallback.
				next = openView
			}
		}
	}
	return Fallback, err
}

// open takes a view of the index for the search's position. It leaves s.view
// nil if the session has moved on to a newer snapshot that is worth a try.
func (s *search) open(ctx context.Context) (err error) {
	if s.view, err = s.index.Open(ctx, s.position); err != nil {
		return err
	}
	if s.view != nil {
		s.opened, s.rechecked, s.touched = s.position.Snapshot, s.position.Snapshot, nil
		return s.startStrategy()
	}
	old := s.position.Snapshot
	if s.position, err = s.session.Position(); err != nil {
		return err
	}
	if s.retries++; s.retries > maxRetries || s.position.Snapshot.Equal(old) {
		return fallback.Because(fallback.OldSnapshot)
	}
	return nil
}

// fetch has Postgres make a page of the candidates.
func (s *search) fetch() (err error) {
	s.report.Rounds++
	s.report.Candidates = len(s.candidates.keys)
	fetch := Fetch{What: Rows, Keys: s.candidates.keys}
	switch {
	case s.keysFirst:
		fetch.What = Keys
	case s.report.Rounds == 1 && s.request.Previous.FirstTry && s.isCheap():
		fetch.Accept = s.isFinal
	}
	s.page, err = s.session.Fetch(fetch)
	return err
}

// isFinal reports whether a page can go to the client without a further question to Postgres.
func (s *search) isFinal(p Page) bool { return s.check(p) == complete && !s.needsRecheck(p) }

// switchToKeysFirst has later rounds fetch only keys and scores, after a page of whole rows was too large to hold.
func (s *search) switchToKeysFirst() error {
	if s.keysFirst || !s.request.CanFetchKeys {
		return fallback.Because(fallback.ResultSize)
	}
	s.keysFirst, s.strategy.rounds = true, 0
	return nil
}

func (s *search) answered() Kind {
	if s.keysFirst {
		return Restrict
	}
	return Answered
}

// planned ends a search that is only to be explained, and whose next action would fetch rows.
func (s *search) planned(next action) Kind {
	if s.report.Candidates = s.strategy.want; next == fetchPassingKeys {
		s.report.Strategy, s.report.Candidates = Rank, s.request.depth()
	}
	return s.answered()
}

func (s *search) finalReport() Report {
	r, st := s.report, &s.strategy
	switch {
	case st.passing != nil:
		r.Strategy = Rank
	case s.request.Filtered && r.Strategy != Rank:
		r.Strategy = Widen
	}
	r.Hint = Hint{Spread: st.filter.Spread, FirstTry: r.Rounds == 1 && st.rounds == 1 && s.isFinal(s.page)}
	return r
}
