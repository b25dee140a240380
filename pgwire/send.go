package pgwire

import (
	"errors"
	"time"

	"github.com/pgsindi/pgsindi/pgwire/internal/pipeline"
)

var errEndlessSyncs = errors.New("a COPY has too many Sync messages amid its data")

// forward relays the client's current message as the request r.
func (s *session) forward(r pipeline.Request) error {
	r.Type = s.requests.Type
	return s.submit(s.requests.Forward, r)
}

// send queues a batch behind the messages that have been relayed so far.
func (s *session) send(b *pipeline.Batch) error {
	return s.submit(func() error { return s.requests.Write(b.Bytes) }, b.Requests...)
}

// submit records requests in the pipeline, calls write to send them, and waits if too many are in flight.
func (s *session) submit(write func() error, requests ...pipeline.Request) error {
	inFlight, err := s.pipeline.Push(requests...)
	if err == nil {
		err = write()
	}
	if err == nil && inFlight >= pipeline.MaxInFlight {
		return s.awaitRoom()
	}
	return err
}

// awaitRoom waits until Postgres has answered half of the requests in flight. No
// Flush is needed, because Postgres's output buffer holds far fewer replies than that.
func (s *session) awaitRoom() error {
	if err := s.requests.Flush(); err != nil {
		return err
	}
	for {
		switch n, ignored := s.pipeline.Backlog(); {
		case n <= pipeline.MaxInFlight/2:
			return nil
		case ignored && !s.copy.ended:
			return errEndlessSyncs
		}
		select {
		case <-s.pipeline.Room:
		case <-time.After(time.Second):
		case <-s.serverGone:
			return errServerGone
		}
	}
}

// roundTrip sends a batch and waits for its replies. In between it calls work, if
// that is not nil. The error is the connection's; a statement's error is in the exchange.
func (s *session) roundTrip(b *pipeline.Batch, work func()) (*pipeline.Exchange, error) {
	x := b.Collect()
	if err := s.send(b); err != nil {
		return nil, err
	}
	if err := s.requests.Flush(); err != nil {
		return nil, err
	}
	if work != nil {
		go func() {}() // Starting a goroutine wakes another thread, which polls the network while this one works.
		work()
	}
	select {
	case <-x.Done:
		return x, nil
	case <-s.serverGone:
		return nil, errServerGone
	}
}

// currentState returns the state that the next request will meet, after a drain if any
// request is in flight. usable reports that Postgres would run a statement in that state.
func (s *session) currentState() (state pipeline.State, usable bool, err error) {
	if state, current := s.pipeline.State(); current {
		return state, state.Transaction != pipeline.TxFailed, nil
	}
	return s.drain()
}

// drain makes a round trip, after which the reply pump has finished with every
// earlier reply. Its results are those of currentState.
func (s *session) drain() (state pipeline.State, usable bool, err error) {
	if _, err := s.roundTrip(new(pipeline.Batch).Reply(nil), nil); err != nil {
		return state, false, err
	}
	state, current := s.pipeline.State()
	return state, current && state.Transaction != pipeline.TxFailed, nil
}
