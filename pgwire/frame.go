package pgwire

import (
	"bytes"
	"encoding/binary"

	"github.com/jackc/pgx/v5/pgproto3"
)

const (
	headerSize = 5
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
	msgPassword     = 'p'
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

func appendHeader(dst []byte, kind byte, size int) []byte {
	return binary.BigEndian.AppendUint32(append(dst, kind), uint32(size+4))
}

func appendMessage(dst []byte, kind byte, body []byte) []byte {
	return append(appendHeader(dst, kind, len(body)), body...)
}

// decodeWhole reports whether body is one message and nothing more, as Postgres demands.
func decodeWhole(message pgproto3.FrontendMessage, body []byte) bool {
	if message.Decode(body) != nil {
		return false
	}
	again, err := message.Encode(make([]byte, 0, headerSize+len(body)))
	return err == nil && len(again) == headerSize+len(body)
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
