package frame

import (
	"encoding/binary"
	"errors"
	"io"
	"sync"
	"sync/atomic"
)

const (
	// A Pump owns a buffer of bufferSize. It borrows one of bulkSize when a read
	// fills its own, and returns that once the rows or the COPY data have passed.
	bufferSize, bulkSize = 8 << 10, 256 << 10
	// PrefixSize is the most that Prefix returns.
	PrefixSize = 16 << 10
)

// ErrLength is returned for a message whose length is less than the length field's own.
var ErrLength = errors.New("a message has an invalid length")

var bulkBuffers = sync.Pool{New: func() any { return new([bulkSize]byte) }}

// A Pump copies messages from one connection to another. Next reads a message's
// header and makes it the current message, which the caller may look at and must
// then Forward, Replace or Drop. Forwarded messages are written straight from the
// buffer that they were read into. Only one goroutine may use a Pump at a time.
type Pump struct {
	Type byte // of the current message
	Size int  // of the current message's body
	// NoFlush keeps all output in memory for as long as it is set.
	NoFlush bool
	// Writing is true during a write, which blocks if the peer does not read. Any goroutine may load it.
	Writing atomic.Bool

	from io.Reader
	to   io.Writer

	// The pending output is queued, followed by buffer[unsent:start].
	// The input that has been read is buffer[start:end], and begins with the current message.
	queued             []byte
	buffer, small      []byte
	unsent, start, end int
	oversized          []byte // the current message, if Body has read it and it does not fit the buffer
}

// NewPump returns a Pump whose input is the bytes in read, followed by those of from.
func NewPump(read []byte, from io.Reader, to io.Writer) *Pump {
	small := make([]byte, bufferSize)
	return &Pump{from: from, to: to, buffer: small, small: small, end: copy(small, read)}
}

// fill flushes the output, and then reads once.
func (p *Pump) fill() error {
	if err := p.Flush(); err != nil {
		return err
	}
	rest, full, bulk := p.buffer[p.start:p.end], p.end == len(p.buffer), len(p.buffer) == bulkSize
	switch {
	case full && !bulk:
		p.buffer = bulkBuffers.Get().(*[bulkSize]byte)[:]
	case bulk && len(rest) == 0 && p.Type != CopyData && p.Type != DataRow:
		bulkBuffers.Put((*[bulkSize]byte)(p.buffer))
		p.buffer = p.small
	}
	p.unsent, p.start, p.end = 0, 0, copy(p.buffer, rest)
	n, err := p.from.Read(p.buffer[p.end:])
	if p.end += n; n > 0 {
		return nil
	}
	return err
}

func (p *Pump) need(n int) error {
	for p.end-p.start < n {
		if err := p.fill(); err != nil {
			return err
		}
	}
	return nil
}

// Next reads the next header. If the current message has not been forwarded or dropped, it stays current.
func (p *Pump) Next() error {
	if err := p.need(HeaderSize); err != nil {
		return err
	}
	length := int32(binary.BigEndian.Uint32(p.buffer[p.start+1:]))
	if length < 4 {
		return ErrLength
	}
	p.Type, p.Size = p.buffer[p.start], int(length)-4
	return nil
}

// Prefix returns the start of the body, up to PrefixSize bytes. It is valid until the next read.
func (p *Pump) Prefix() ([]byte, error) { return p.peek(min(p.Size, PrefixSize)) }

func (p *Pump) peek(n int) ([]byte, error) {
	if p.oversized != nil {
		return p.oversized[HeaderSize:][:n], nil
	}
	if err := p.need(HeaderSize + n); err != nil {
		return nil, err
	}
	return p.buffer[p.start+HeaderSize:][:n:n], nil
}

// Body returns the whole body, which is valid until the next read. The caller must check Size first if it does not trust the peer.
func (p *Pump) Body() ([]byte, error) {
	if whole := HeaderSize + p.Size; p.oversized == nil && whole > bulkSize {
		if err := p.Flush(); err != nil {
			return nil, err
		}
		p.oversized = make([]byte, whole)
		n := copy(p.oversized, p.buffer[p.start:p.end])
		p.unsent, p.start = p.end, p.end
		if _, err := io.ReadFull(p.from, p.oversized[n:]); err != nil {
			return nil, err
		}
	}
	return p.peek(p.Size)
}

// Forward adds the current message to the output.
func (p *Pump) Forward() error {
	if held := p.oversized; held != nil {
		p.oversized = nil
		return p.Write(held)
	}
	return p.advance(true)
}

// ForwardRun forwards the current message, and the complete messages of the same type that follow it in the buffer.
func (p *Pump) ForwardRun() error {
	if err := p.Forward(); err != nil {
		return err
	}
	rest := p.buffer[p.start:p.end]
	for len(rest) >= HeaderSize && rest[0] == p.Type {
		length := int(int32(binary.BigEndian.Uint32(rest[1:])))
		if length < 4 || length >= len(rest) {
			break
		}
		rest = rest[1+length:]
	}
	p.start = p.end - len(rest)
	return nil
}

// Drop discards the current message.
func (p *Pump) Drop() error {
	p.enqueue()
	err := p.advance(false)
	p.oversized = nil
	return err
}

// advance moves past the rest of the current message, which stays in the output if keep is set.
func (p *Pump) advance(keep bool) error {
	for left := HeaderSize + p.Size - len(p.oversized); ; {
		n := min(left, p.end-p.start)
		if p.start, left = p.start+n, left-n; !keep {
			p.unsent = p.start
		}
		if left == 0 {
			return nil
		}
		if err := p.fill(); err != nil {
			return err
		}
	}
}

// Following returns the bytes that have arrived after the current message, whose body must have been read.
func (p *Pump) Following() []byte {
	return p.buffer[min(p.end, p.start+HeaderSize+p.Size-len(p.oversized)):p.end]
}

// Extend makes n of the Following bytes part of the current message, so that Drop discards them too.
func (p *Pump) Extend(n int) { p.Size += n }

// Replace sends the given messages in place of the current one.
func (p *Pump) Replace(messages []byte) error {
	if err := p.Write(messages); err != nil {
		return err
	}
	return p.Drop()
}

// Write adds messages to the output, ahead of the current one.
func (p *Pump) Write(messages []byte) error {
	if len(p.queued)+len(messages) > bulkSize && !p.NoFlush {
		if err := p.Flush(); err != nil {
			return err
		}
		return p.send(messages)
	}
	p.enqueue()
	p.queued = append(p.queued, messages...)
	return nil
}

// enqueue copies the forwarded messages out of the buffer, so that other output can follow them.
func (p *Pump) enqueue() {
	p.queued, p.unsent = append(p.queued, p.buffer[p.unsent:p.start]...), p.start
}

// Flush writes the pending output, unless NoFlush is set.
func (p *Pump) Flush() error {
	output := p.buffer[p.unsent:p.start]
	if p.NoFlush || len(p.queued) > 0 {
		if p.enqueue(); p.NoFlush {
			return nil
		}
		if output, p.queued = p.queued, p.queued[:0]; cap(output) > bufferSize {
			p.queued = nil
		}
	}
	if p.unsent = p.start; len(output) > 0 {
		return p.send(output)
	}
	return nil
}

func (p *Pump) send(output []byte) error {
	p.Writing.Store(true)
	_, err := p.to.Write(output)
	p.Writing.Store(false)
	return err
}
