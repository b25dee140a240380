package main

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
)

// errLogged makes the command fail without printing anything, because the error is already in the log.
var errLogged = errors.New("see the log")

func newLogger(w io.Writer, levelName, format string) (*slog.Logger, error) {
	var level slog.Level
	if level.UnmarshalText([]byte(levelName)) != nil {
		return nil, fmt.Errorf("invalid --log-level %q; it must be debug, info, warn or error", levelName)
	}
	switch format {
	case "text":
		return slog.New(slog.NewTextHandler(w, &slog.HandlerOptions{Level: level})), nil
	case "json":
		return slog.New(slog.NewJSONHandler(w, &slog.HandlerOptions{Level: level, ReplaceAttr: inSeconds})), nil
	}
	return nil, fmt.Errorf("invalid --log-format %q; it must be text or json", format)
}

// inSeconds logs durations in seconds, like the metrics. The JSON handler's default is nanoseconds.
func inSeconds(_ []string, attr slog.Attr) slog.Attr {
	if attr.Value.Kind() == slog.KindDuration {
		return slog.Float64(attr.Key, attr.Value.Duration().Seconds())
	}
	return attr
}
