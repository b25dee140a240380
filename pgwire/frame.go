package pgwire

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
)

const (
	headerSize = 5
	bufferSize = 16 << 10
	// maxInspected is the size of the largest message that is held whole. A
	// larger one is relayed unread.
	maxInspected = 4 << 20
	// nameSize is how much of a statement's or portal's name Postgres heeds.
	nameSize = 63
)

// Messages from the client.
const (
	msgBind         = 'B'
	msgClose        = 'C'
	msgDescribe     = 'D'
	msgExecute      = 'E'
	msgFunctionCall = 'F'
	msgParse        = 'P'
	msgQuery        = 'Q'
	msgSync         = 'S'
	msgCopyFail     = 'f'
)

// Messages from the server.
const (
	msgParseComplete        = '1'
	msgBindComplete         = '2'
	msgCloseComplete        = '3'
	msgCommandComplete      = 'C'
	msgDataRow              = 'D'
	msgError                = 'E'
	msgCopyIn               = 'G'
	msgCopyOut              = 'H'
	msgEmptyQuery           = 'I'
	msgBackendKey           = 'K'
	msgNotice               = 'N'
	msgAuthentication       = 'R'
	msgParameterStatus      = 'S'
	msgRowDescription       = 'T'
	msgFunctionResult       = 'V'
	msgCopyBoth             = 'W'
	msgReady                = 'Z'
	msgNoData               = 'n'
	msgPortalSuspended      = 's'
	msgParameterDescription = 't'
)

// Messages from either side.
const (
	msgCopyDone = 'c'
	msgCopyData = 'd'
)

// A pump moves messages from one connection to another. It flushes its output
// whenever it has to wait for input, and at no other time.
type pump struct {
	in  *bufio.Reader
	out *bufio.Writer

	kind byte   // of the current message
	size int    // of its body
	held []byte // the body, if it was too large for the buffer and has been read
}

func newPump(from io.Reader, to io.Writer) *pump {
	out := bufio.NewWriterSize(to, bufferSize)
	return &pump{in: bufio.NewReaderSize(flushingReader{from, out}, bufferSize), out: out}
}

type flushingReader struct {
	from io.Reader
	out  *bufio.Writer
}

func (r flushingReader) Read(p []byte) (int, error) {
	if err := r.out.Flush(); err != nil {
		return 0, err
	}
	return r.from.Read(p)
}

// next reads a message's header. The caller then forwards or drops the message.
func (p *pump) next() error {
	header, err := p.in.Peek(headerSize)
	if err != nil {
		return err
	}
	length := int32(binary.BigEndian.Uint32(header[1:]))
	if length < 4 {
		return fmt.Errorf("message %q has the invalid length %d", header[0], length)
	}
	p.kind, p.size, p.held = header[0], int(length)-4, nil
	_, err = p.in.Discard(headerSize)
	return err
}

// prefix returns as much of the body as the buffer holds, valid until the next read.
func (p *pump) prefix() ([]byte, error) {
	return p.in.Peek(min(p.size, bufferSize))
}

// body returns the whole body, valid until the next read.
func (p *pump) body() ([]byte, error) {
	if p.size <= bufferSize {
		return p.prefix()
	}
	if p.held == nil {
		p.held = make([]byte, p.size)
		if _, err := io.ReadFull(p.in, p.held); err != nil {
			return nil, err
		}
	}
	return p.held, nil
}

func (p *pump) forward() error {
	if _, err := p.out.Write(appendHeader(p.out.AvailableBuffer(), p.kind, p.size)); err != nil {
		return err
	}
	if p.held != nil {
		_, err := p.out.Write(p.held)
		return err
	}
	for left := p.size; left > 0; {
		if _, err := p.in.Peek(1); err != nil {
			return err
		}
		// Neither call can fail, since the bytes are buffered.
		chunk, _ := p.in.Peek(min(left, p.in.Buffered()))
		if _, err := p.out.Write(chunk); err != nil {
			return err
		}
		_, _ = p.in.Discard(len(chunk))
		left -= len(chunk)
	}
	return nil
}

func (p *pump) drop() error {
	_, err := p.in.Discard(p.size - len(p.held))
	return err
}

// following returns what has arrived behind the current message, whose body must have been read.
func (p *pump) following() []byte {
	buffered, _ := p.in.Peek(p.in.Buffered())
	return buffered[min(len(buffered), p.size-len(p.held)):]
}

// absorb has the next drop take so many following bytes too.
func (p *pump) absorb(n int) { p.size += n }

// replace sends the given messages in place of the current one.
func (p *pump) replace(messages []byte) error {
	if _, err := p.out.Write(messages); err != nil {
		return err
	}
	return p.drop()
}

func appendHeader(dst []byte, kind byte, size int) []byte {
	return binary.BigEndian.AppendUint32(append(dst, kind), uint32(size+4))
}

func appendMessage(dst []byte, kind byte, body []byte) []byte {
	return append(appendHeader(dst, kind, len(body)), body...)
}

// cutString splits off a NUL-terminated string, or all of b if it has no NUL.
func cutString(b []byte) (text, rest []byte) {
	text, rest, _ = bytes.Cut(b, []byte{0})
	return text, rest
}

// significant returns the part of a name by which Postgres looks it up.
func significant[T string | []byte](name T) T {
	return name[:min(len(name), nameSize)]
}
