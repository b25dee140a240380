package handshake

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"io"
	"os/user"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
)

const scramPlain, scramPlus = "SCRAM-SHA-256", "SCRAM-SHA-256-PLUS"

const protocolViolation, invalidAuthorization = "08P01", "28000"

// ErrNeedsTLS refuses a client that does not use TLS.
var ErrNeedsTLS = &frame.Error{Code: invalidAuthorization, Message: "pgsindi accepts only connections with TLS", Hint: "Connect with sslmode=require."}

var (
	errTrusted = &frame.Error{
		Code: invalidAuthorization, Message: "pgsindi refuses a client from another host that Postgres would admit without a password",
		Detail: "pg_hba.conf sees the proxy's address, not the client'l.",
		Hint:   "Have pg_hba.conf ask that address for a password, or start pgsindi with --allow-trust.",
	}
	errPeer = &frame.Error{
		Code: invalidAuthorization, Message: "pgsindi refuses a client that Postgres may have admitted as the proxy's own system user",
		Detail: "Peer authentication sees the proxy's process, not the client'l.",
		Hint:   "Have pg_hba.conf ask for a password, give --upstream a TCP address, or start pgsindi with --allow-trust.",
	}
	errChannelBinding = &frame.Error{
		Code: invalidAuthorization,
		Message: "SCRAM channel binding cannot pass through pgsindi, whose certificate is not Postgres's: connect with channel_binding=disable, " +
			"or start pgsindi with Postgres's own certificate, with --take-passwords, or with sslmode=disable in --upstream",
	}
)

// A Login is the authentication of one client.
type Login struct {
	Client *Client
	Server *Server
	// Requests copies from the client to the server, and Replies the other way.
	Requests, Replies *frame.Pump
	// PassReply relays the current message of Replies, and records each ParameterStatus in Settings.
	PassReply func() error
	Settings  map[string]string
	// AllowTrust and TakePasswords are those of pgwire.Policy.
	AllowTrust, TakePasswords bool
}

// Run relays the login up to Postgres's first authentication request, and checks
// that the method is safe through a relay. The caller then relays the rest.
// A *frame.Error refuses the client.
func (l *Login) Run() error {
	p := l.Replies
	if err := l.relayUntil(frame.Authentication); err != nil {
		return err
	}
	request, err := p.Body()
	if err != nil || len(request) < 4 {
		return cmp.Or(err, frame.ErrLength)
	}
	switch binary.BigEndian.Uint32(request) {
	case pgproto3.AuthTypeOk:
		return l.checkTrust()
	case pgproto3.AuthTypeSASL:
		return l.negotiateSASL(strings.FieldsFunc(string(request[4:]), func(c rune) bool { return c == 0 }))
	}
	return nil
}

// relayUntil relays replies until the current one has the given type. An error from Postgres ends the login.
func (l *Login) relayUntil(kind byte) error {
	for p := l.Replies; ; {
		if err := p.Next(); err != nil || p.Type == kind {
			return err
		}
		if err := l.PassReply(); err != nil {
			return err
		}
		if p.Type == frame.ErrorResponse {
			p.NoFlush = false
			return cmp.Or(p.Flush(), io.EOF)
		}
	}
}

// checkTrust decides on a client that Postgres has admitted without a password.
// Postgres may have trusted the proxy's address or system user, not the client's.
func (l *Login) checkTrust() error {
	switch {
	case l.AllowTrust:
		return nil
	case !l.Client.isLocal():
		return errTrusted
	case !IsUnix(l.Server.Conn):
		return nil
	}
	// The client must see nothing of the session until it is admitted.
	l.Replies.NoFlush = true
	if err := l.relayUntil(frame.ReadyForQuery); err != nil {
		return err
	}
	peer, err := l.isPeer()
	if l.Replies.NoFlush = false; peer && err == nil {
		return errPeer
	}
	return err
}

// isPeer reports whether Postgres may have admitted the client by peer authentication.
// Replies must be at a ReadyForQuery, and is at one again when isPeer returns.
func (l *Login) isPeer() (peer bool, err error) {
	const hasSystemUser = 16
	version, role, question := l.Settings["server_version"], l.Client.Packet.param("user"), "SELECT SYSTEM_USER"
	major, _ := strconv.Atoi(version[:min(2, len(version))])
	if physical := l.Client.Packet.replication() == "physical"; physical || major < hasSystemUser {
		self, err := user.Current()
		if suspect := role == l.Server.config.User || err == nil && role == self.Username; !suspect || physical {
			return suspect, nil
		}
		// Before Postgres 16 only pg_hba.conf can tell. If the role may not read it, assume the worst.
		question = "SELECT pg_catalog.min('peer:') FROM pg_catalog.pg_hba_file_rules WHERE auth_method = 'peer'"
	}
	if _, err := l.Server.Write(frame.Encode(nil, &pgproto3.Query{String: question})); err != nil {
		return false, err
	}
	peer = true
	for p := l.Replies; ; {
		if err := p.Drop(); err != nil {
			return false, err
		}
		if err := p.Next(); err != nil || p.Type == frame.ReadyForQuery {
			return peer, err
		}
		if p.Type == frame.DataRow {
			row, err := p.Prefix()
			peer = err != nil || bytes.Contains(row, []byte("peer:"))
		}
	}
}

// negotiateSASL handles an offer of channel binding, which ties the login to
// Postgres's certificate and so fails if the client sees another.
func (l *Login) negotiateSASL(mechanisms []string) error {
	upstream, _ := l.Server.Conn.(*tls.Conn)
	if upstream == nil || !slices.Contains(mechanisms, scramPlus) {
		return nil
	}
	state := upstream.ConnectionState()
	// With Postgres's own certificate on both connections, channel binding works through the relay.
	if l.Client.Certificate != nil && bytes.Equal(l.Client.Certificate.Certificate[0], state.PeerCertificates[0].Raw) {
		return nil
	}
	if l.Client.Certificate != nil && l.TakePasswords {
		return l.logInByPassword(&state)
	}
	// Take channel binding out of the offer: a client without TLS gives up when it sees it.
	offer := &pgproto3.AuthenticationSASL{AuthMechanisms: slices.DeleteFunc(mechanisms, func(name string) bool { return name == scramPlus })}
	answer, err := l.challenge(offer)
	// The flag "y" says that the client supports channel binding but was not offered
	// it. Postgres, which did offer it, would reject that as a downgrade attack.
	if mechanism, rest := frame.CutString(answer); err == nil && string(mechanism) == scramPlain && len(rest) > 4 && rest[4] == 'y' {
		return errChannelBinding
	}
	return err
}

// challenge sends the client an authentication request in place of Postgres's. It
// returns the body of the answer, which stays the current message of Requests.
func (l *Login) challenge(request pgproto3.BackendMessage) (answer []byte, err error) {
	if err := errors.Join(l.Replies.Replace(frame.Encode(nil, request)), l.Replies.Flush()); err != nil {
		return nil, err
	}
	if err := l.Requests.Next(); err != nil {
		return nil, err
	}
	if l.Requests.Type != frame.PasswordMessage || l.Requests.Size > frame.PrefixSize {
		return nil, &frame.Error{Code: protocolViolation, Message: "expected a password or a SASL response of at most 16 kB"}
	}
	return l.Requests.Body()
}
