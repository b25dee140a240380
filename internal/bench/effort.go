package bench

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/pgsindi/pgsindi/index"
)

const (
	effortStep = 0.5
	// bisections is how often the step in which the recall reaches a target is halved.
	bisections = 3
	// nearlyExact is about the best recall that the index's rounded weights allow without spare hits.
	nearlyExact = 0.9995
)

// pickEfforts returns a setting for each fixed effort that is worth timing. They use the same index as exact.
func (r *run) pickEfforts(ctx context.Context, exact *setting) ([]*setting, error) {
	r.say("Picking efforts.")
	ceiling, err := r.recall(ctx, exact, 0)
	if err != nil {
		return nil, err
	}
	return sweepEfforts(min(ceiling, nearlyExact), func(effort float64) (s *setting, err error) {
		s = r.indexSetting(exact.build, line{Setting: fmt.Sprint("effort=", effort), Effort: effort}, index.Query{Effort: effort})
		s.Recall, err = r.recall(ctx, s, 0)
		return s, err
	})
}

// sweepEfforts returns settings for efforts in even steps, up to the first whose recall
// reaches the ceiling. It adds the least effort that reaches each recall target.
func sweepEfforts(ceiling float64, try func(effort float64) (*setting, error)) ([]*setting, error) {
	var steps []*setting
	for effort := 1.0; effort <= index.MaxEffort; effort += effortStep {
		s, err := try(effort)
		if err != nil {
			return nil, err
		}
		if steps = append(steps, s); s.Recall >= ceiling {
			break
		}
	}

	picked := slices.Clone(steps)
	for _, target := range targets {
		i := slices.IndexFunc(steps, func(s *setting) bool { return s.Recall >= target })
		if i < 1 {
			continue
		}
		short, enough := steps[i-1], steps[i]
		for range bisections {
			s, err := try((short.Effort + enough.Effort) / 2)
			switch {
			case err != nil:
				return nil, err
			case s.Recall >= target:
				enough = s
			default:
				short = s
			}
		}
		picked = append(picked, enough)
	}
	slices.SortFunc(picked, func(a, b *setting) int { return cmp.Compare(a.Effort, b.Effort) })
	return slices.CompactFunc(picked, func(a, b *setting) bool { return a.Effort == b.Effort }), nil
}

// fastest returns the best speed among the settings that reach a recall, or zero.
func fastest(settings []*setting, recall float64) (qps float64) {
	for _, s := range settings {
		if s.Recall >= recall {
			qps = max(qps, s.QPS)
		}
	}
	return qps
}
