package test

import (
	"bytes"
	"net"
	"sync"
	"sync/atomic"
)

// A link stands for the network between the proxy and Postgres.
type link struct {
	listener net.Listener
	copies   atomic.Int64 // counts the COPY statements of loads, which alone say TO STDOUT in just that way
	counter  pathCounter

	mu      sync.Mutex
	streams []*strand
	stop    atomic.Pointer[stop]
}

// A stop holds up the next message to Postgres that has some text.
type stop struct {
	text              []byte
	reached, released chan struct{}
}

// A strand is one connection.
type strand struct {
	near, far net.Conn
	held      sync.RWMutex
	silent    atomic.Bool
	reader    protocolReader
}

// linked puts a link before the proxies that the site starts from now on.
func (s *site) linked() *site {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		s.t.Fatal(err)
	}
	l := &link{listener: listener, counter: pathCounter{current: new(paths)}}
	s.t.Cleanup(func() {
		listener.Close()
		l.cut()
	})
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", s.pg.Addr())
			if err != nil {
				near.Close()
				continue
			}
			c := &strand{near: near, far: far, reader: protocolReader{counter: &l.counter, rewritten: map[string]string{}}}
			go l.carry(c, near, far)
			go l.carry(c, far, near)
		}
	}()
	s.link = l
	return s
}

func (l *link) carry(c *strand, from, to net.Conn) {
	for buffer := make([]byte, 64<<10); ; {
		n, err := from.Read(buffer)
		switch data := buffer[:n]; {
		case from == c.near && bytes.Contains(data, []byte("START_REPLICATION")):
			l.mu.Lock()
			l.streams = append(l.streams, c)
			l.mu.Unlock()
		case from == c.near && bytes.Contains(data, []byte("TO STDOUT")):
			l.copies.Add(1)
		}
		if from == c.far {
			pass(&c.held)
		} else if at := l.stop.Load(); at != nil && bytes.Contains(buffer[:n], at.text) && l.stop.CompareAndSwap(at, nil) {
			close(at.reached)
			<-at.released
		}
		if from == c.near {
			c.reader.fromProxy(buffer[:n])
		} else {
			c.reader.fromPostgres(buffer[:n])
		}
		if !c.silent.Load() {
			if _, failed := to.Write(buffer[:n]); err != nil || failed != nil {
				to.Close()
			}
		}
		if err != nil {
			from.Close()
			return
		}
	}
}

// pass waits while a gate is locked.
func pass(gate *sync.RWMutex) {
	gate.RLock()
	defer gate.RUnlock()
}

func (l *link) eachStream(do func(*strand)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, c := range l.streams {
		do(c)
	}
}

// cut closes the replication streams.
func (l *link) cut() {
	l.eachStream(func(c *strand) {
		c.near.Close()
		c.far.Close()
	})
}

// silence has them lose all that is sent, and their closing too.
func (l *link) silence() { l.eachStream(func(c *strand) { c.silent.Store(true) }) }

// hold delays what Postgres sends on them, until release is called.
func (l *link) hold() (release func()) {
	var held []*strand
	l.eachStream(func(c *strand) {
		c.held.Lock()
		held = append(held, c)
	})
	return sync.OnceFunc(func() {
		for _, c := range held {
			c.held.Unlock()
		}
	})
}

func (l *link) stopAt(text string) (reached <-chan struct{}, release func()) {
	at := &stop{[]byte(text), make(chan struct{}), make(chan struct{})}
	l.stop.Store(at)
	return at.reached, sync.OnceFunc(func() { close(at.released) })
}
