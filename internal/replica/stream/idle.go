package stream

import (
	"context"
	"runtime"
	"time"

	"github.com/pgsindi/pgsindi/internal/replica/task"
)

// A turn of staging lasts for stagingTurn, so that the messages which arrive meanwhile are read
// together. If a reader waits, the turn ends after a step of stagingStep messages.
const stagingTurn, stagingStep = 2 * time.Millisecond, 32

// stageAndReceive returns the next message, and stages transactions in progress for as long as it has to wait
// for one. The stream thus comes first, and commits are not held up by a transaction that may never commit.
func (s *Stream) stageAndReceive(turn func() (more bool, err error)) ([]byte, error) {
	if s.in.ReadBufferLen() > 0 {
		return s.receive()
	}
	more, err := turn()
	if err != nil {
		return nil, err
	}
	if !more {
		return s.receive()
	}
	var data []byte
	// If a turn fails, the stream closes its connection, which ends this task.
	receiving := task.Start(context.Background(), func(context.Context) (err error) {
		data, err = s.receive()
		return err
	})
	for more {
		runtime.Gosched() // lets the task run even if no other processor is free
		select {
		case <-receiving.Done:
			more = false
		default:
			if more, err = turn(); err != nil {
				return nil, err
			}
		}
	}
	<-receiving.Done
	return data, receiving.Err
}

// stageTurn stages for one turn, and reports whether there is more to stage. The write lock must be held.
func (s *Stream) stageTurn() (more bool, err error) {
	if s.applier.open || !s.applier.canStage() {
		return false, nil
	}
	for started := time.Now(); ; {
		err := s.applier.stage(stagingStep)
		if more = s.applier.canStage(); err != nil || !more || s.waiters.Load() > 0 || time.Since(started) > stagingTurn {
			return more, err
		}
	}
}

func (s *Stream) lockAndStageTurn() (more bool, err error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.stageTurn()
}
