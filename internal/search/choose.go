package search

import "github.com/pgsindi/pgsindi/planner"

// An action is what a search does next to get a page.
type action int

const (
	askEstimate action = iota
	previewRanking
	fetchPassingKeys
	searchIndex
	takeAllRows
	scanTable
	outOfBudget
)

// choose picks the cheapest way to a page that the budget allows. It changes nothing.
func (s *search) choose() action {
	switch st := &s.strategy; {
	case s.needsEstimate():
		return askEstimate
	case s.shouldRank() && !st.previewed && s.tieWouldSpoilRanking():
		return previewRanking
	case s.shouldRank():
		return fetchPassingKeys
	case s.canAffordRound(st.want) && s.keysSpareWork():
		return searchIndex
	case st.spent > 0 && st.want < s.eligible() && s.canAffordRound(s.eligible()):
		return takeAllRows
	case st.spent > 0 || s.roundKeys(s.request.depth()) > maxCandidates:
		return outOfBudget
	}
	return scanTable
}

// mayRank reports whether the search has a filter whose keys have not been fetched yet.
func (s *search) mayRank() bool { return s.request.Filtered && s.strategy.passing == nil }

// needsEstimate reports whether the next step depends on how many rows pass the filter. A first, cheap round can go without.
func (s *search) needsEstimate() bool {
	st := &s.strategy
	nothingKnown := st.filter.Spread == 0 && s.request.CanRank
	return s.mayRank() && st.filter.Fetch == 0 && (nothingKnown || !s.isCheap() || st.rounds > 0)
}

// pageFits reports whether a restricted statement has room for the page and the pages before it.
func (s *search) pageFits() bool {
	depth := s.request.depth()
	return depth <= maxCandidates && (!s.keysFirst || depth <= planner.MaxPinned)
}

// shouldRank reports whether fetching the keys that pass is the best way, or the only one that the budget allows.
func (s *search) shouldRank() bool {
	st := &s.strategy
	return s.mayRank() && s.pageFits() && s.canAffordRanking() &&
		(!s.canAffordRound(st.want) || st.filter.PrefersRanking(st.table, min(st.want, s.eligible())))
}

// canAffordRanking weighs ranking against a scan. It reckons with a full page, since Postgres's estimate of the rows that pass may be far too low.
func (s *search) canAffordRanking() bool {
	r, st := s.request, &s.strategy
	return r.CanRank && st.filter.Fetch > 0 && (st.ties != costlyTies || !s.tieWouldSpoilRanking()) &&
		s.budget().AllowsFinish(st.filter.Fetch+s.roundCost(r.depth()))
}

// tieWouldSpoilRanking reports whether breaking a tie among the ranked rows could cost a second scan. That is no concern
// if the filter has a B-tree and few rows pass: all those rows can be candidates, or be scanned at little cost.
func (s *search) tieWouldSpoilRanking() bool {
	return s.request.ordersTies() && !s.isSmall() && !s.budget().AllowsSecondScan()
}

// canAffordRound weighs a round that wants so many rows against a scan. A round that is nearly
// sure to give the page may cost as much as the scan, and any other round only a share of it.
func (s *search) canAffordRound(want int) bool {
	switch sure := want >= s.eligible() || !s.mayRank() && !s.strategy.missed; {
	case !s.pageFits() || s.roundKeys(want) > maxCandidates || s.mayRank() && s.request.MustRank:
		return false
	case sure:
		return s.budget().AllowsFinish(s.roundCost(want))
	}
	return s.budget().AllowsAttempt(s.roundCost(want))
}

// keysSpareWork reports whether Postgres has less to do with a list of keys. That is not so if all rows of the table are on the page.
func (s *search) keysSpareWork() bool {
	r := s.request
	return s.eligible() >= r.depth() || r.Filtered && r.CanRank || len(r.Where) > 0 || r.Threshold != nil
}
