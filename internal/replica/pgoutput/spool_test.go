package pgoutput

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"testing"
)

// The cursor is by turns in the file, in the buffer and at the end, and some messages are longer than any buffer.
func TestCursorFollowsAGrowingSpool(t *testing.T) {
	random, s := rand.New(rand.NewPCG(1, 1)), NewSpool(t.TempDir())
	defer s.Close()
	content := make([]byte, 2*spoolBuffer)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	var added [][]byte
	cursor := s.NewCursor()
	for range 60 {
		for range random.IntN(20) {
			message := content[random.IntN(1000):][:random.IntN((3*spoolBuffer/2)>>random.IntN(16))]
			if err := s.Add(message); err != nil {
				t.Fatal(err)
			}
			added = append(added, message)
		}
		for n := random.IntN(30); n > 0 && cursor.Position < s.Len(); n-- {
			want := added[cursor.Position]
			if got, err := cursor.Next(); err != nil || !bytes.Equal(got, want) {
				t.Fatalf("before message %d, got %d bytes and want %d others: %v", cursor.Position, len(got), len(want), err)
			}
		}
	}
	if _, err := NewSpool("").NewCursor().Next(); !errors.Is(err, ErrSpool) {
		t.Errorf("reading past the end: %v", err)
	}
}
