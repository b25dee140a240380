package bench

import (
	"context"
	"fmt"
	"time"
)

const (
	defaultRecall = 0.99
	warmUpSamples = 400
	warmUpTurn    = 300 * time.Millisecond
)

// targets are the recall targets that are measured. The last is the default.
var targets = []float64{0.9, 0.95, defaultRecall}

// recallLine starts the line of a setting that asks for a recall.
func recallLine(recall float64) line {
	if recall == 1 {
		return line{Setting: "exact", TargetRecall: recall}
	}
	return line{Setting: fmt.Sprint("recall=", recall), TargetRecall: recall}
}

// calibrate warms the settings up on the first half of the queries, and then measures
// their recall on the second half. It must come before any other search of their
// indexes, so that the calibration has not seen the second half.
func (r *run) calibrate(ctx context.Context, settings ...*setting) error {
	seen := len(r.grader.queries) / 2
	r.say("Warming up on %d queries.", seen)
	for _, s := range settings {
		if err := r.warmUp(ctx, s, seen); err != nil {
			return err
		}
	}
	for _, s := range settings {
		recall, err := r.recall(ctx, s, seen)
		if err != nil {
			return err
		}
		s.UnseenRecall = &recall
	}
	return nil
}

// warmUp repeats the first queries until the index has sampled most of them, or
// has stopped taking samples.
func (r *run) warmUp(ctx context.Context, s *setting, queries int) error {
	enough := min(warmUpSamples, queries*4/5)
	for previous := -1; queries > 0; {
		if _, err := r.sample(ctx, s, 0, queries, warmUpTurn); err != nil {
			return err
		}
		samples, err := s.build.samples(ctx)
		if err != nil || samples >= enough || samples <= previous {
			return err
		}
		previous = samples
	}
	return nil
}
