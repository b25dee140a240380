// Package tuple decodes rows as Postgres sends them, in COPY and in logical replication.
// It does no I/O, and knows nothing of indexes.
//
// No input makes it panic. The values that it returns are slices of its input or of a reused buffer,
// so a caller must copy what it wants to keep beyond the current message.
package tuple

import (
	"bytes"
	"encoding/binary"
	"errors"
)

// ErrMalformed is returned for a message that does not follow the protocol.
var ErrMalformed = errors.New("malformed message from Postgres")

// A Field is the value of one column in a row.
type Field struct {
	Kind  byte
	Value []byte
}

// The kinds of Field, with the letters that pgoutput uses for them.
const (
	Null      = 'n'
	Unchanged = 'u' // a TOASTed value that an update left as it was, and that Postgres does not send
	Text      = 't'
	Binary    = 'b'
)

// HasValue reports whether the field is neither Null nor Unchanged.
func (f Field) HasValue() bool { return f.Kind == Text || f.Kind == Binary }

// A Decoder consumes a message from the front. Once it reads past the end, it sets Failed and
// returns zeros, so its caller needs to check only once.
type Decoder struct {
	Rest   []byte
	Failed bool
}

// Bytes reads the next n bytes.
func (d *Decoder) Bytes(n int) []byte {
	if n < 0 || n > len(d.Rest) {
		d.Rest, d.Failed = nil, true
		return nil
	}
	taken := d.Rest[:n:n]
	d.Rest = d.Rest[n:]
	return taken
}

func (d *Decoder) fixed(n int) []byte {
	if taken := d.Bytes(n); taken != nil {
		return taken
	}
	return make([]byte, n)
}

// Byte reads one byte.
func (d *Decoder) Byte() byte { return d.fixed(1)[0] }

// Int16 reads a signed 16-bit integer.
func (d *Decoder) Int16() int { return int(int16(binary.BigEndian.Uint16(d.fixed(2)))) }

// Int32 reads a signed 32-bit integer.
func (d *Decoder) Int32() int { return int(int32(d.Uint32())) }

// Uint32 reads an unsigned 32-bit integer, such as an OID or an xid.
func (d *Decoder) Uint32() uint32 { return binary.BigEndian.Uint32(d.fixed(4)) }

// Uint64 reads an unsigned 64-bit integer, such as an LSN.
func (d *Decoder) Uint64() uint64 { return binary.BigEndian.Uint64(d.fixed(8)) }

// CString reads a string that ends with a zero byte.
func (d *Decoder) CString() string {
	text := d.Bytes(bytes.IndexByte(d.Rest, 0))
	d.Byte()
	return string(text)
}
