package pgwire

import (
	"slices"

	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
)

// maxPostponed bounds the bytes of notifications that wait for the end of a script.
const maxPostponed = 64 << 10

// asyncMessages postpones two of the protocol's asynchronous messages while a script
// runs. Postgres sends NotificationResponse and ParameterStatus just before ReadyForQuery,
// so after each piece. The client expects them only at the end of its Query.
type asyncMessages struct {
	reported      map[string]string // the settings as the client knows them
	settings      []setting         // postponed changes, the last one for each name
	notifications []byte            // postponed messages
}

type setting struct{ name, value string }

func (s *session) passNotification() error {
	p, a := s.replies, &s.async
	if !s.pipeline.InScript() || len(a.notifications)+p.Size > maxPostponed {
		if err := p.Write(a.notifications); err != nil {
			return err
		}
		a.notifications = nil
		return p.Forward()
	}
	body, err := p.Body()
	if err != nil {
		return err
	}
	a.notifications = frame.Append(a.notifications, p.Type, body)
	return p.Drop()
}

func (s *session) passSetting() error {
	p, a := s.replies, &s.async
	body, err := p.Body()
	if err != nil {
		return err
	}
	name, rest := frame.CutString(body)
	value, _ := frame.CutString(rest)
	changed := setting{string(name), string(value)}
	s.pipeline.ObserveSetting(changed.name, changed.value)
	a.settings = slices.DeleteFunc(a.settings, func(earlier setting) bool { return earlier.name == changed.name })
	if !s.pipeline.InScript() {
		a.reported[changed.name] = changed.value
		return p.Forward()
	}
	if a.reported[changed.name] != changed.value {
		a.settings = append(a.settings, changed)
	}
	return p.Drop()
}

// takePending returns the postponed messages, and forgets them.
func (a *asyncMessages) takePending() []byte {
	messages := a.notifications
	for _, changed := range a.settings {
		a.reported[changed.name] = changed.value
		messages = frame.Append(messages, frame.ParameterStatus, []byte(changed.name+"\x00"+changed.value+"\x00"))
	}
	a.notifications, a.settings = nil, nil
	return messages
}
