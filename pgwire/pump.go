package pgwire

import (
	"encoding/binary"
	"errors"
	"io"
	"sync"
	"sync/atomic"
)

const (
	// A pump has a buffer of bufferSize, and borrows one of bulkSize while its reads fill that.
	bufferSize, bulkSize = 8 << 10, 256 << 10
	// prefixSize is how much of any message's body can be looked at.
	prefixSize = 16 << 10
)

var (
	bulkBuffers = sync.Pool{New: func() any { return new([bulkSize]byte) }}
	errFraming  = errors.New("a message has an invalid length")
)

// A pump moves messages from one connection to another. It flushes its output
// whenever it has to wait for input. What is forwarded unchanged is written
// straight from the buffer that it was read into.
type pump struct {
	from io.Reader
	to   io.Writer

	// The output is queued, and then buffer[passed:at]. The current message begins at at.
	queued          []byte
	buffer, small   []byte
	passed, at, end int
	corked          bool        // nothing is written
	writing         atomic.Bool // the pump is inside a write, which blocks if the peer does not read

	kind byte   // of the current message
	size int    // of its body
	held []byte // the message, if it was too large for the buffer and has been read
}

// newPump returns a pump whose input begins with some bytes that have been read already.
func newPump(read []byte, from io.Reader, to io.Writer) *pump {
	small := make([]byte, bufferSize)
	return &pump{from: from, to: to, buffer: small, small: small, end: copy(small, read)}
}

// fill reads once.
func (p *pump) fill() error {
	if err := p.flush(); err != nil {
		return err
	}
	rest, full, bulk := p.buffer[p.at:p.end], p.end == len(p.buffer), len(p.buffer) == bulkSize
	switch {
	case full && !bulk:
		p.buffer = bulkBuffers.Get().(*[bulkSize]byte)[:]
	case bulk && len(rest) == 0 && p.kind != msgCopyData && p.kind != msgDataRow:
		bulkBuffers.Put((*[bulkSize]byte)(p.buffer))
		p.buffer = p.small
	}
	p.passed, p.at, p.end = 0, 0, copy(p.buffer, rest)
	n, err := p.from.Read(p.buffer[p.end:])
	if p.end += n; n > 0 {
		return nil
	}
	return err
}

func (p *pump) need(n int) error {
	for p.end-p.at < n {
		if err := p.fill(); err != nil {
			return err
		}
	}
	return nil
}

// next reads a message's header. Until the caller forwards or drops the message, it stays the next.
func (p *pump) next() error {
	if err := p.need(headerSize); err != nil {
		return err
	}
	length := int32(binary.BigEndian.Uint32(p.buffer[p.at+1:]))
	if length < 4 {
		return errFraming
	}
	p.kind, p.size = p.buffer[p.at], int(length)-4
	return nil
}

// prefix returns the body up to prefixSize, valid until the next read.
func (p *pump) prefix() ([]byte, error) { return p.peek(min(p.size, prefixSize)) }

func (p *pump) peek(n int) ([]byte, error) {
	if p.held != nil {
		return p.held[headerSize:][:n], nil
	}
	if err := p.need(headerSize + n); err != nil {
		return nil, err
	}
	return p.buffer[p.at+headerSize:][:n:n], nil
}

// body returns the whole body, valid until the next read.
func (p *pump) body() ([]byte, error) {
	if whole := headerSize + p.size; p.held == nil && whole > bulkSize {
		if err := p.flush(); err != nil {
			return nil, err
		}
		p.held = make([]byte, whole)
		n := copy(p.held, p.buffer[p.at:p.end])
		p.passed, p.at = p.end, p.end
		if _, err := io.ReadFull(p.from, p.held[n:]); err != nil {
			return nil, err
		}
	}
	return p.peek(p.size)
}

func (p *pump) forward() error {
	if held := p.held; held != nil {
		p.held = nil
		return p.write(held)
	}
	return p.advance(true)
}

// forwardRun forwards the current message, and those of its kind that follow it in the buffer.
func (p *pump) forwardRun() error {
	if err := p.forward(); err != nil {
		return err
	}
	rest := p.buffer[p.at:p.end]
	for len(rest) >= headerSize && rest[0] == p.kind {
		length := int(int32(binary.BigEndian.Uint32(rest[1:])))
		if length < 4 || length >= len(rest) {
			break
		}
		rest = rest[1+length:]
	}
	p.at = p.end - len(rest)
	return nil
}

func (p *pump) drop() error {
	p.enqueue()
	err := p.advance(false)
	p.held = nil
	return err
}

// advance moves past what is left of the current message.
func (p *pump) advance(keep bool) error {
	for left := headerSize + p.size - len(p.held); ; {
		n := min(left, p.end-p.at)
		if p.at, left = p.at+n, left-n; !keep {
			p.passed = p.at
		}
		if left == 0 {
			return nil
		}
		if err := p.fill(); err != nil {
			return err
		}
	}
}

// following returns what has arrived behind the current message, whose body must have been read.
func (p *pump) following() []byte {
	return p.buffer[min(p.end, p.at+headerSize+p.size-len(p.held)):p.end]
}

// absorb has the next drop take so many following bytes too.
func (p *pump) absorb(n int) { p.size += n }

// replace sends the given messages in place of the current one.
func (p *pump) replace(messages []byte) error {
	if err := p.write(messages); err != nil {
		return err
	}
	return p.drop()
}

// write sends messages ahead of the current one.
func (p *pump) write(messages []byte) error {
	if len(p.queued)+len(messages) > bulkSize && !p.corked {
		if err := p.flush(); err != nil {
			return err
		}
		return p.send(messages)
	}
	p.enqueue()
	p.queued = append(p.queued, messages...)
	return nil
}

func (p *pump) enqueue() {
	p.queued, p.passed = append(p.queued, p.buffer[p.passed:p.at]...), p.at
}

func (p *pump) flush() error {
	output := p.buffer[p.passed:p.at]
	if p.corked || len(p.queued) > 0 {
		if p.enqueue(); p.corked {
			return nil
		}
		if output, p.queued = p.queued, p.queued[:0]; cap(output) > bufferSize {
			p.queued = nil
		}
	}
	if p.passed = p.at; len(output) > 0 {
		return p.send(output)
	}
	return nil
}

func (p *pump) send(output []byte) error {
	p.writing.Store(true)
	_, err := p.to.Write(output)
	p.writing.Store(false)
	return err
}
