// Package frame splits a stream of the Postgres protocol into messages, and
// copies them from one connection to another.
//
// It knows a message's type and length. It does not know which reply belongs to
// which request, or anything else of a session's state.
//
// Invariants:
//
//   - A Pump holds a bounded part of a message, however large the message is,
//     unless its caller asks for the whole body.
//   - A Pump flushes its output before it waits for input, unless NoFlush is set.
//     So the relay never waits for the reply to a request that it has not sent.
package frame

import (
	"bytes"
	"encoding/binary"
	"iter"

	"github.com/jackc/pgx/v5/pgproto3"
)

const (
	// HeaderSize is the size of a message's type and length.
	HeaderSize = 5
	// MaxNameSize is the length to which Postgres truncates a name.
	MaxNameSize = 63
)

// The types of the messages that a client sends.
const (
	Bind            = 'B'
	Close           = 'C'
	Describe        = 'D'
	Execute         = 'E'
	FunctionCall    = 'F'
	Parse           = 'P'
	Query           = 'Q'
	Sync            = 'S'
	CopyFail        = 'f'
	PasswordMessage = 'p'
)

// The types of the messages that Postgres sends.
const (
	ParseComplete        = '1'
	BindComplete         = '2'
	CloseComplete        = '3'
	NotificationResponse = 'A'
	CommandComplete      = 'C'
	DataRow              = 'D'
	ErrorResponse        = 'E'
	CopyInResponse       = 'G'
	CopyOutResponse      = 'H'
	EmptyQueryResponse   = 'I'
	BackendKeyData       = 'K'
	NoticeResponse       = 'N'
	Authentication       = 'R'
	ParameterStatus      = 'S'
	RowDescription       = 'T'
	FunctionCallResponse = 'V'
	CopyBothResponse     = 'W'
	ReadyForQuery        = 'Z'
	NoData               = 'n'
	PortalSuspended      = 's'
	ParameterDescription = 't'
)

// The types of the messages that both sides send.
const (
	CopyDone = 'c'
	CopyData = 'd'
)

// Append appends a message with the given type and body.
func Append(dst []byte, kind byte, body []byte) []byte {
	return append(binary.BigEndian.AppendUint32(append(dst, kind), uint32(len(body)+4)), body...)
}

// Encode appends a message that the relay has built. Such a message is far
// below the protocol's limits, so a failure is a bug, and Encode panics.
func Encode(dst []byte, message pgproto3.Message) []byte {
	dst, err := message.Encode(dst)
	if err != nil {
		panic(err)
	}
	return dst
}

// DecodeExactly decodes body into message, and reports whether it was valid.
// Like Postgres, and unlike pgproto3, it rejects trailing bytes.
func DecodeExactly(message pgproto3.FrontendMessage, body []byte) bool {
	if message.Decode(body) != nil {
		return false
	}
	again, err := message.Encode(make([]byte, 0, HeaderSize+len(body)))
	return err == nil && len(again) == HeaderSize+len(body)
}

// Messages iterates over the types and bodies of concatenated messages, which must be complete.
func Messages(run []byte) iter.Seq2[byte, []byte] {
	return func(yield func(kind byte, body []byte) bool) {
		for len(run) > 0 {
			end := 1 + int(binary.BigEndian.Uint32(run[1:]))
			kind, body := run[0], run[HeaderSize:end]
			if run = run[end:]; !yield(kind, body) {
				return
			}
		}
	}
}

// CutString splits off a NUL-terminated string, or all of b if it has no NUL.
func CutString(b []byte) (text, rest []byte) {
	text, rest, _ = bytes.Cut(b, []byte{0})
	return text, rest
}

// TruncateName returns the part of a name by which Postgres looks it up.
func TruncateName[T string | []byte](name T) T {
	return name[:min(len(name), MaxNameSize)]
}

// An Error is an ErrorResponse or a NoticeResponse of the relay's own.
type Error struct{ Code, Message, Detail, Hint string }

func (e *Error) Error() string { return e.Message }

// Encode returns the message for a severity: FATAL, ERROR or NOTICE.
func (e *Error) Encode(severity string) []byte {
	fields := pgproto3.ErrorResponse{
		Severity: severity, SeverityUnlocalized: severity, Code: e.Code, Message: e.Message, Detail: e.Detail, Hint: e.Hint,
	}
	if severity == "NOTICE" {
		return Encode(nil, (*pgproto3.NoticeResponse)(&fields))
	}
	return Encode(nil, &fields)
}
