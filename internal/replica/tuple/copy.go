package tuple

import (
	"bytes"
	"strings"
)

var copySignature = []byte("PGCOPY\n\xff\r\n\x00")

// A CopyReader decodes the output of one COPY TO, in binary or in text format. It relies on
// Postgres sending one message for each row, and on pgconn passing each message to one Write.
type CopyReader struct {
	Binary  bool
	Columns int
	// Visit is called for each row. The row is valid until Visit returns.
	Visit func([]Field) error

	begun     bool // the binary format's header has been read
	row       []Field
	unescaped []byte
}

func (r *CopyReader) Write(message []byte) (int, error) {
	read := r.readText
	if r.Binary {
		read = r.readBinary
	}
	switch r.row = r.row[:0]; {
	case !read(message) || len(r.row) != 0 && len(r.row) != r.Columns:
		return 0, ErrMalformed
	case len(r.row) == 0: // the binary format's trailer
		return len(message), nil
	}
	return len(message), r.Visit(r.row)
}

func (r *CopyReader) readBinary(message []byte) (ok bool) {
	d := Decoder{Rest: message}
	if !r.begun {
		r.begun = true
		signature, _ := d.Bytes(len(copySignature)), d.Int32() // the flags
		d.Bytes(d.Int32())                                     // the header's extension
		if !bytes.Equal(signature, copySignature) {
			return false
		}
	}
	for n := d.Int16(); n > 0 && !d.Failed; n-- {
		if size := d.Int32(); size == -1 {
			r.row = append(r.row, Field{Kind: Null})
		} else {
			r.row = append(r.row, Field{Binary, d.Bytes(size)})
		}
	}
	return !d.Failed && len(d.Rest) == 0
}

// readText handles only the escapes that COPY TO writes. Those include no octal or hexadecimal ones.
func (r *CopyReader) readText(message []byte) (ok bool) {
	const letters, meanings = `bfnrtv\`, "\b\f\n\r\t\v\\"
	line, ok := bytes.CutSuffix(message, []byte{'\n'})
	r.unescaped = r.unescaped[:0]
	for text := range bytes.SplitSeq(line, []byte{'\t'}) {
		if string(text) == `\N` {
			r.row = append(r.row, Field{Kind: Null})
			continue
		}
		start := len(r.unescaped)
		for {
			plain, rest, escaped := bytes.Cut(text, []byte{'\\'})
			if r.unescaped = append(r.unescaped, plain...); !escaped {
				break
			}
			if len(rest) == 0 || strings.IndexByte(letters, rest[0]) < 0 {
				return false
			}
			r.unescaped, text = append(r.unescaped, meanings[strings.IndexByte(letters, rest[0])]), rest[1:]
		}
		r.row = append(r.row, Field{Text, r.unescaped[start:]})
	}
	return ok
}
