package harness

import (
	"bytes"
	"net"
	"sync"
	"sync/atomic"
)

// A Link is a TCP relay between the proxy and Postgres, with which a test watches or disturbs their traffic.
type Link struct {
	listener net.Listener
	Copies   atomic.Int64 // counts the COPY ... TO STDOUT statements with which the proxy reads a table
	counter  pathCounter

	mu         sync.Mutex
	streams    []*linkConn
	breakpoint atomic.Pointer[breakpoint]
}

// A breakpoint holds up the next message to Postgres that has some text.
type breakpoint struct {
	text              []byte
	reached, released chan struct{}
}

// A linkConn is one connection through a Link. The proxy is at its near end, and Postgres at its far end.
type linkConn struct {
	near, far net.Conn
	held      sync.RWMutex
	silent    atomic.Bool
	reader    protocolReader
}

// Linked makes the proxies that the site starts from now on reach Postgres through a Link.
func (s *Site) Linked() *Site {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		s.T.Fatal(err)
	}
	l := &Link{listener: listener, counter: pathCounter{current: new(Paths)}}
	s.T.Cleanup(func() {
		listener.Close()
		l.Cut()
	})
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", s.PG.Addr())
			if err != nil {
				near.Close()
				continue
			}
			c := &linkConn{near: near, far: far, reader: protocolReader{counter: &l.counter, rewritten: map[string]string{}}}
			go l.carry(c, near, far)
			go l.carry(c, far, near)
		}
	}()
	s.Link = l
	return s
}

func (l *Link) carry(c *linkConn, from, to net.Conn) {
	for buffer := make([]byte, 64<<10); ; {
		n, err := from.Read(buffer)
		switch data := buffer[:n]; {
		case from == c.near && bytes.Contains(data, []byte("START_REPLICATION")):
			l.mu.Lock()
			l.streams = append(l.streams, c)
			l.mu.Unlock()
		case from == c.near && bytes.Contains(data, []byte("TO STDOUT")):
			l.Copies.Add(1)
		}
		if from == c.far {
			pass(&c.held)
		} else if at := l.breakpoint.Load(); at != nil && bytes.Contains(buffer[:n], at.text) && l.breakpoint.CompareAndSwap(at, nil) {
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

func (l *Link) eachStream(do func(*linkConn)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, c := range l.streams {
		do(c)
	}
}

// Cut closes the replication streams.
func (l *Link) Cut() {
	l.eachStream(func(c *linkConn) {
		c.near.Close()
		c.far.Close()
	})
}

// Silence makes the open replication streams drop all traffic, as a dead network does. Neither end learns
// that the other has closed.
func (l *Link) Silence() { l.eachStream(func(c *linkConn) { c.silent.Store(true) }) }

// Hold delays what Postgres sends on the open replication streams, until release is called.
func (l *Link) Hold() (release func()) {
	var held []*linkConn
	l.eachStream(func(c *linkConn) {
		c.held.Lock()
		held = append(held, c)
	})
	return sync.OnceFunc(func() {
		for _, c := range held {
			c.held.Unlock()
		}
	})
}

// StopAt holds back the next message to Postgres that contains text. The channel is closed
// when that message has arrived, and release lets it go on.
func (l *Link) StopAt(text string) (reached <-chan struct{}, release func()) {
	at := &breakpoint{[]byte(text), make(chan struct{}), make(chan struct{})}
	l.breakpoint.Store(at)
	return at.reached, sync.OnceFunc(func() { close(at.released) })
}
