package pgwire

import (
	"bytes"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/jackc/pgx/v5/pgproto3"
)

// FuzzPump checks that bytes come out as they went in, whether or not the messages are looked at.
func FuzzPump(f *testing.F) {
	f.Add(encode(encode(nil, &pgproto3.Query{String: strings.Repeat("x", bufferSize)}), &pgproto3.Sync{}), true)
	f.Add([]byte("Q\x00\x00\x00\x03"), false)
	f.Add([]byte("d\x7f\xff\xff\xffdata"), true)
	f.Fuzz(func(t *testing.T, input []byte, inspect bool) {
		var output bytes.Buffer
		p, whole := newPump(iotest.HalfReader(bytes.NewReader(input)), &output), 0
		for p.next() == nil {
			if inspect && p.size <= maxInspected {
				if _, err := p.body(); err != nil {
					break
				}
			}
			if p.forward() != nil {
				break
			}
			whole += headerSize + p.size
		}
		if err := p.out.Flush(); err != nil || output.Len() < whole || !bytes.HasPrefix(input, output.Bytes()) {
			t.Errorf("%d bytes of whole messages came out as %q: %v", whole, output.Bytes(), err)
		}
	})
}

type duplex struct {
	io.Reader
	io.Writer
}

func startupPacket(params map[string]string) []byte {
	return encode(nil, &pgproto3.StartupMessage{ProtocolVersion: 3<<16 | 99, Parameters: params})
}

func TestStartup(t *testing.T) {
	for want, params := range map[string]map[string]string{
		"shop": {"user": "app", "database": "shop"},
		"app":  {"user": "app", "replication": "off"},
		"":     {"user": "app", "database": "shop", "replication": "database"},
	} {
		var answers bytes.Buffer
		input := append(encode(encode(nil, &pgproto3.GSSEncRequest{}), &pgproto3.SSLRequest{}), startupPacket(params)...)
		packet, err := readStartup(duplex{bytes.NewReader(input), &answers})
		if err != nil || packet.database() != want || answers.String() != "NN" {
			t.Errorf("%v: got %q after the answers %q: %v", params, packet, answers.String(), err)
		}
	}
}

func FuzzStartup(f *testing.F) {
	f.Add(append(encode(nil, &pgproto3.SSLRequest{}), startupPacket(map[string]string{"user": "app"})...))
	f.Add([]byte("GET / HTTP/1.1\r\n"))
	f.Fuzz(func(t *testing.T, input []byte) {
		unread := bytes.NewReader(input)
		packet, err := readStartup(duplex{unread, io.Discard})
		if err == nil && (!bytes.HasSuffix(input[:len(input)-unread.Len()], packet) || len(packet.database()) > nameSize) {
			t.Errorf("read %q, leaving %d bytes", packet, unread.Len())
		}
	})
}

func TestChannelBindingIsNotOffered(t *testing.T) {
	offer := func(mechanisms ...string) []byte {
		return encode(nil, &pgproto3.AuthenticationSASL{AuthMechanisms: mechanisms})[headerSize:]
	}
	if got := withoutChannelBinding(offer("SCRAM-SHA-256-PLUS", "SCRAM-SHA-256")); !bytes.Equal(got, offer("SCRAM-SHA-256")) {
		t.Errorf("got %q", got)
	}
}
