package pgwire

import "slices"

// maxPostponed bounds the notifications that wait for the end of a script.
const maxPostponed = 64 << 10

// asides are the notifications and the changes of settings that Postgres sends
// when it is ready for a query. Those of a script's pieces wait for its end.
type asides struct {
	told          map[string]string // the settings as the client knows them
	settings      []setting
	notifications []byte
}

type setting struct{ name, value string }

func (s *session) passNotification() error {
	p, a := s.replies, &s.asides
	if !s.pipeline.inScript() || len(a.notifications)+p.size > maxPostponed {
		if err := p.write(a.notifications); err != nil {
			return err
		}
		a.notifications = nil
		return p.forward()
	}
	body, err := p.body()
	if err != nil {
		return err
	}
	a.notifications = appendMessage(a.notifications, p.kind, body)
	return p.drop()
}

func (s *session) passSetting() error {
	p, a := s.replies, &s.asides
	body, err := p.body()
	if err != nil {
		return err
	}
	name, rest := cutString(body)
	value, _ := cutString(rest)
	changed := setting{string(name), string(value)}
	s.pipeline.report(changed.name, changed.value)
	a.settings = slices.DeleteFunc(a.settings, func(earlier setting) bool { return earlier.name == changed.name })
	if !s.pipeline.inScript() {
		a.told[changed.name] = changed.value
		return p.forward()
	}
	if a.told[changed.name] != changed.value {
		a.settings = append(a.settings, changed)
	}
	return p.drop()
}

// release returns the messages that have waited.
func (a *asides) release() []byte {
	messages := a.notifications
	for _, changed := range a.settings {
		a.told[changed.name] = changed.value
		messages = appendMessage(messages, msgParameterStatus, []byte(changed.name+"\x00"+changed.value+"\x00"))
	}
	a.notifications, a.settings = nil, nil
	return messages
}

// inScript reports whether the next reply is to a piece of a script.
func (p *pipeline) inScript() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.head < len(p.queue) {
		return p.queue[p.head].inScript
	}
	return p.place.inScript
}
