package pgwire

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

const (
	// maxStartupSize is Postgres's own limit.
	maxStartupSize = 10000

	codeCancel = 80877102
	codeSSL    = 80877103
	codeGSSENC = 80877104
)

// A startup is the packet that opens a connection, kept raw so that Postgres
// negotiates the protocol's version itself.
type startup []byte

// readStartup declines encryption until the client sends a startup or cancel
// packet. It reads no byte past that packet.
func readStartup(client io.ReadWriter) (startup, error) {
	for range 3 {
		packet := make(startup, 4)
		if _, err := io.ReadFull(client, packet); err != nil {
			return nil, err
		}
		size := binary.BigEndian.Uint32(packet)
		if size < 8 || size > maxStartupSize {
			return nil, fmt.Errorf("startup packet has the invalid length %d", size)
		}
		packet = append(packet, make([]byte, size-4)...)
		if _, err := io.ReadFull(client, packet[4:]); err != nil {
			return nil, err
		}
		if packet.code() != codeSSL && packet.code() != codeGSSENC {
			return packet, nil
		}
		if _, err := client.Write([]byte{'N'}); err != nil {
			return nil, err
		}
	}
	return nil, errors.New("too many requests for encryption")
}

func (s startup) code() uint32 { return binary.BigEndian.Uint32(s[4:]) }

// cancelKey returns a cancel request's process id and secret, as BackendKeyData has them.
func (s startup) cancelKey() string { return string(s[8:]) }

// database returns the database that the client asks for, or "" for a
// replication connection, which takes no statements of ours.
func (s startup) database() string {
	params := map[string]string{}
	for rest := []byte(s[8:]); len(rest) > 1; {
		var name, value []byte
		name, rest = cutString(rest)
		value, rest = cutString(rest)
		params[string(name)] = string(significant(value))
	}
	switch params["replication"] {
	case "", "0", "false", "off", "no":
	default:
		return ""
	}
	if params["database"] == "" {
		return params["user"]
	}
	return params["database"]
}

// withoutChannelBinding removes the SASL mechanisms that are tied to the
// upstream TLS session from an authentication request. The client is not in
// that session, and gives up if it is offered them.
func withoutChannelBinding(request []byte) []byte {
	const authSASL = 10
	if len(request) < 4 || binary.BigEndian.Uint32(request) != authSASL {
		return request
	}
	kept := bytes.Clone(request[:4])
	for mechanism := range bytes.SplitSeq(request[4:], []byte{0}) {
		if len(mechanism) > 0 && !bytes.HasSuffix(mechanism, []byte("-PLUS")) {
			kept = append(append(kept, mechanism...), 0)
		}
	}
	return append(kept, 0)
}
