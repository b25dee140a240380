package index

// A match is a query term that a part has, by its number there.
type match struct {
	entry
	rank int // in searcher.query
}

// A translation is the query in the terms of one vocabulary.
type translation struct {
	common  *vocabulary
	matches []match
	missing []match // with their numbers in searcher.terms
}

// match finds the query's terms in a part, once, and returns its visit.
func (s *searcher) match(part int) *visit {
	v := &s.visits[part]
	if v.matched {
		return v
	}
	p := &s.snapshot.parts[part]
	v.matched, v.translation = true, s.translate(p.common)
	from, shared := len(s.matches), uint32(p.common.len())
	for _, m := range s.translations[v.translation].missing {
		if term, ok := p.own.find(s.terms.name(m.term)); ok {
			s.matches = append(s.matches, match{entry{shared + term, m.weight}, m.rank})
		}
	}
	v.own = s.matches[from:]
	return v
}

// translate returns a place in s.translations.
func (s *searcher) translate(common *vocabulary) int {
	for i := range s.translations {
		if s.translations[i].common == common {
			return i
		}
	}
	at := len(s.translations)
	if at < cap(s.translations) {
		s.translations = s.translations[:at+1]
	} else {
		s.translations = append(s.translations, translation{})
	}
	t := &s.translations[at]
	*t = translation{common, t.matches[:0], t.missing[:0]}
	for rank, e := range s.query {
		if common != nil {
			if term, ok := common.find(s.terms.name(e.term)); ok {
				t.matches = append(t.matches, match{entry{term, e.weight}, rank})
				continue
			}
		}
		t.missing = append(t.missing, match{e, rank})
	}
	return at
}

// A denseQuery has the query's weights by the terms of one part.
type denseQuery struct {
	weights     []float32
	shared, own []match // what weights holds; the rest is zero
}

func same(a, b []match) bool { return len(a) == len(b) && (len(a) == 0 || &a[0] == &b[0]) }

func (d *denseQuery) holds(shared, own []match) bool {
	return same(d.shared, shared) && same(d.own, own)
}

func (d *denseQuery) set(shared, own []match) {
	d.erase(d.own)
	if !same(d.shared, shared) {
		d.erase(d.shared)
		d.write(shared)
	}
	d.write(own)
	d.shared, d.own = shared, own
}

func (d *denseQuery) write(matches []match) {
	for _, m := range matches {
		d.weights[m.term] = m.weight
	}
}

func (d *denseQuery) erase(matches []match) {
	for _, m := range matches {
		d.weights[m.term] = 0
	}
}
