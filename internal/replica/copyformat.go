package replica

import (
	"bytes"
	"strings"
)

var copySignature = []byte("PGCOPY\n\xff\r\n\x00")

// A copyReader takes the output of one COPY, in binary or in text format. Postgres
// sends a message for each row, and each message is one Write.
type copyReader struct {
	binary  bool
	columns int
	// visit gets each row, which is valid until it returns.
	visit func([]field) error

	begun     bool
	row       []field
	unescaped []byte
}

func (r *copyReader) Write(message []byte) (int, error) {
	read := r.readText
	if r.binary {
		read = r.readBinary
	}
	switch r.row = r.row[:0]; {
	case !read(message) || len(r.row) != 0 && len(r.row) != r.columns:
		return 0, errMalformed
	case len(r.row) == 0: // the binary format's trailer
		return len(message), nil
	}
	return len(message), r.visit(r.row)
}

func (r *copyReader) readBinary(message []byte) (ok bool) {
	d := decoder{rest: message}
	if !r.begun {
		r.begun = true
		signature, _ := d.bytes(len(copySignature)), d.int32()
		d.bytes(d.int32())
		if !bytes.Equal(signature, copySignature) {
			return false
		}
	}
	r.row = d.copyRow(r.row)
	return !d.failed && len(d.rest) == 0
}

// readText knows the escapes that COPY TO writes, which has none in octal or in hexadecimal.
func (r *copyReader) readText(message []byte) (ok bool) {
	const letters, meanings = `bfnrtv\`, "\b\f\n\r\t\v\\"
	line, ok := bytes.CutSuffix(message, []byte{'\n'})
	r.unescaped = r.unescaped[:0]
	for text := range bytes.SplitSeq(line, []byte{'\t'}) {
		if string(text) == `\N` {
			r.row = append(r.row, field{kind: fieldNull})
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
		r.row = append(r.row, field{fieldText, r.unescaped[start:]})
	}
	return ok
}
