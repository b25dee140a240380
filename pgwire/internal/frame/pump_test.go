package frame

import (
	"bytes"
	"io"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/jackc/pgx/v5/pgproto3"
)

// FuzzPump checks that forwarded messages come out as they went in, however they are read and looked at.
func FuzzPump(f *testing.F) {
	f.Add(Encode(Encode(nil, &pgproto3.Query{String: strings.Repeat("x", bufferSize)}), &pgproto3.Sync{}), uint64(1))
	f.Add(bytes.Repeat(Encode(nil, &pgproto3.CopyData{Data: make([]byte, 5000)}), 9), uint64(2))
	f.Add(Encode(nil, &pgproto3.Query{String: strings.Repeat("x", bulkSize)}), uint64(5))
	f.Add([]byte("Q\x00\x00\x00\x03"), uint64(3))
	f.Add([]byte("d\x7f\xff\xff\xffdata"), uint64(4))
	f.Fuzz(func(t *testing.T, input []byte, seed uint64) {
		r := rand.New(rand.NewPCG(seed, 0))
		// Repetition gets short inputs past the sizes of the buffers.
		input = bytes.Repeat(input, 1+r.IntN(2)*min(2000, 2*bulkSize/(1+len(input))))
		var output bytes.Buffer
		var want []byte
		unread := bytes.NewReader(input)
		var from io.Reader = unread
		if r.IntN(2) == 0 {
			from = iotest.HalfReader(from)
		}
		p := NewPump(nil, from, &output)
		for rest := input; p.Next() == nil && HeaderSize+p.Size <= len(rest); {
			message := rest[:HeaderSize+p.Size]
			rest = rest[len(message):]
			look := []func() ([]byte, error){p.Prefix, p.Body, func() ([]byte, error) { return nil, nil }}[r.IntN(3)]
			if seen, err := look(); err != nil || !bytes.HasPrefix(message[HeaderSize:], seen) {
				t.Fatalf("%q was seen as %q: %v", message, seen, err)
			}
			var err error
			switch r.IntN(4) {
			case 0:
				want, err = append(want, "other"...), p.Replace([]byte("other"))
			case 1:
				want, err = append(want, message...), p.Forward()
			default:
				// A run ends where the next message in the buffer begins.
				err = p.ForwardRun()
				run := len(rest) - unread.Len() - (p.end - p.start)
				want, rest = append(append(want, message...), rest[:run]...), rest[run:]
			}
			if err != nil {
				t.Fatal(err)
			}
		}
		if err := p.Flush(); err != nil || !bytes.Equal(output.Bytes(), want) {
			t.Errorf("got %q, want %q: %v", output.Bytes(), want, err)
		}
	})
}
