package executor

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/pgsindi/pgsindi/pgwire"
)

// Settings are the values of sindi.recall, sindi.fallback and sindi.consistency.
type Settings struct {
	recall         float64
	failOnFallback bool
	eventual       bool
}

// BuiltInSettings hold unless a flag or the session sets others.
var BuiltInSettings = Settings{recall: 0.99}

// With returns s overridden by those values that are not empty. Postgres shows a setting that was reset as empty.
func (s Settings) With(recall, fallback, consistency string) (_ Settings, err error) {
	if recall != "" {
		if s.recall, err = strconv.ParseFloat(strings.TrimSpace(recall), 64); err != nil || !(s.recall > 0 && s.recall <= 1) {
			return s, invalidSetting("recall", recall, "a number above 0, up to 1")
		}
	}
	if s.failOnFallback, err = choose("fallback", fallback, "postgres", "error", s.failOnFallback); err != nil {
		return s, err
	}
	s.eventual, err = choose("consistency", consistency, "strong", "eventual", s.eventual)
	return s, err
}

func choose(name, value, off, on string, otherwise bool) (bool, error) {
	switch strings.ToLower(value) {
	case "":
		return otherwise, nil
	case off:
		return false, nil
	case on:
		return true, nil
	}
	return otherwise, invalidSetting(name, value, off+" or "+on)
}

func invalidSetting(name, value, valid string) error {
	const invalidParameterValue = "22023"
	return &pgwire.Error{
		Code:    invalidParameterValue,
		Message: fmt.Sprintf("invalid value for sindi.%s: %q; it must be %s", name, value, valid),
	}
}
