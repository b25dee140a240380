package proxy

import (
	"hash/maphash"
	"slices"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/planner"
)

const (
	maxLessons = 16384
	// lessonLife is after how long a strategy that was given up gets another chance.
	lessonLife = time.Minute
	// newWeight is how much one search moves a lesson, unless it is off by more than a factor of surprise.
	newWeight, surprise = 0.1, 3
)

// A lesson is what is known of a filter. A wrong one costs time and nothing else.
type lesson struct {
	// spread is how many candidates it takes for each that passes; zero if unknown.
	// seen is what rounds have shown of that, without any estimate.
	spread, seen float64
	// rows pass, and fetching their keys takes so many microseconds; zero if unknown.
	rows, fetch float64
	begun       time.Time
}

// A topic is a filter with its values, on one index and for one role.
type topic struct {
	indexID  int64
	hash     uint64
	estimate float64 // of the rows that pass, under row security
}

// lessons are shared by all sessions.
type lessons struct {
	seed  maphash.Seed
	known *lru.Cache[topic, lesson]
}

func newLessons() *lessons {
	known, _ := lru.New[topic, lesson](maxLessons) // fails only for a size below 1
	return &lessons{maphash.MakeSeed(), known}
}

func (l *lessons) about(t topic) (lesson, bool) {
	known, ok := l.known.Get(t)
	return known, ok && time.Since(known.begun) < lessonLife
}

// recallLesson starts from what the same filter took before. For other values,
// it starts as the session's last search did if that was cheap.
func (s *search) recallLesson() {
	if s.filtered {
		s.topic, s.lesson = s.topicOfFilter(), lesson{begun: time.Now()}
		switch known, ok := s.lessons.about(s.topic); {
		case s.rowSecurity:
		case ok:
			s.lesson = known
		case s.hunch != nil && s.hunch.easy && s.wantFor(s.hunch.spread) <= cheapCandidates:
			s.spread = s.hunch.spread
		}
	}
	s.want = s.wantFor(max(1, s.spread))
}

func (s *search) topicOfFilter() topic {
	var h maphash.Hash
	h.SetSeed(s.lessons.seed)
	filter, _ := s.plan.Draft().Twin(planner.Estimate, s.Search, s.key)
	_, _ = h.WriteString(s.role + filter)
	for _, number := range s.FilterParams {
		_, _ = h.Write(s.params[number-1].Value)
		_ = h.WriteByte(0)
	}
	return topic{indexID: s.indexID, hash: h.Sum64()}
}

// learn notes how far down the candidates a page reached.
func (s *search) learn(p *page) {
	if !s.filtered {
		return
	}
	if score, isNull := s.product(p.last); s.passing == nil && p.holds(s.depth()) && !isNull {
		hits := p.among.hits
		reach := slices.IndexFunc(hits, func(hit index.Hit) bool { return hit.Score < score })
		if reach < 0 {
			reach = len(hits)
		}
		// It starts from what was expected, since a round that fails by chance inflates the spread.
		spread := max(1, float64(reach)/float64(s.depth()))
		if spread < surprise*s.expected && s.expected < surprise*spread {
			spread = (1-newWeight)*s.expected + newWeight*spread
		}
		s.spread, s.seen = spread, spread
	}
	s.lessons.known.Add(s.topic, s.lesson)
}
