package handshake

import (
	"cmp"
	"crypto/tls"
	"encoding/binary"
	"fmt"

	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/xdg-go/scram"

	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
)

// logInByPassword asks the client for its password, and uses it to do the SCRAM exchange with Postgres.
func (l *Login) logInByPassword(upstream *tls.ConnectionState) error {
	answer, err := l.challenge(&pgproto3.AuthenticationCleartextPassword{})
	if err != nil {
		return err
	}
	password, _ := frame.CutString(answer)
	mechanism, conversation := startSCRAM(string(password), upstream)
	if err := l.Requests.Drop(); err != nil {
		return err
	}

	first, err := conversation.Step("")
	if err != nil {
		return err
	}
	final, err := l.stepSCRAM(conversation, &pgproto3.SASLInitialResponse{AuthMechanism: mechanism, Data: []byte(first)}, pgproto3.AuthTypeSASLContinue)
	if err == nil {
		_, err = l.stepSCRAM(conversation, &pgproto3.SASLResponse{Data: []byte(final)}, pgproto3.AuthTypeSASLFinal)
	}
	return err
}

func startSCRAM(password string, upstream *tls.ConnectionState) (mechanism string, _ *scram.ClientConversation) {
	// The user name is empty because Postgres takes it from the startup packet.
	// Like Postgres, use the password unchanged if SASLprep rejects it.
	client, err := scram.SHA256.NewClient("", password, "")
	if err != nil {
		client, _ = scram.SHA256.NewClientUnprepped("", password, "") // This cannot fail.
	}
	client = client.WithMinIterations(1) // Postgres allows scram_iterations = 1.
	if binding, err := scram.NewTLSServerEndpointBinding(upstream); err == nil {
		return scramPlus, client.NewConversationWithChannelBinding(binding)
	}
	return scramPlain, client.NewConversation()
}

// stepSCRAM sends one SCRAM message, reads Postgres's reply, and returns the next message's data.
func (l *Login) stepSCRAM(conversation *scram.ClientConversation, message pgproto3.FrontendMessage, expected uint32) (string, error) {
	if _, err := l.Server.Write(frame.Encode(nil, message)); err != nil {
		return "", err
	}
	if err := l.relayUntil(frame.Authentication); err != nil {
		return "", err
	}
	reply, err := l.Replies.Body()
	if err != nil || len(reply) < 4 || binary.BigEndian.Uint32(reply) != expected {
		return "", cmp.Or[error](err, &frame.Error{Code: protocolViolation, Message: "Postgres broke off its SCRAM exchange with pgsindi"})
	}
	answer, err := conversation.Step(string(reply[4:]))
	if err != nil {
		return "", &frame.Error{Code: invalidAuthorization, Message: fmt.Sprintf("the SCRAM exchange between pgsindi and Postgres failed: %v", err)}
	}
	return answer, l.Replies.Drop()
}
