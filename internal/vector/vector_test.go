package vector

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"
)

func (v *Vector) summary() string {
	return fmt.Sprintf("%v%q %v /%d huge=%v tiny=%v", v.IDs, v.Tokens, v.Weights, v.Dimensions, v.Huge, v.Tiny)
}

func fromHex(text string) string {
	data, _ := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	return string(data)
}

const malformed = "malformed"

var cases = []struct {
	kind       Type
	binary     bool
	data, want string
}{
	{Sparsevec, false, " { 7 : -2 ,1:5e-1, 3:0 } / 9 ", "[6 0][] [-2 0.5] /9 huge=false tiny=false"},
	{Sparsevec, false, "{}/1000000000", "[][] [] /1000000000 huge=false tiny=false"},
	{Sparsevec, false, "{1:3e38,2:1e-45}/2", "[0 1][] [3e+38 1.1754944e-38] /2 huge=true tiny=true"},
	{Sparsevec, false, "{0:1}/9", malformed},
	{Sparsevec, false, "{10:1}/9", malformed},
	{Sparsevec, false, "{1:1,}/9", malformed},
	{Sparsevec, false, "{1:1}", malformed},
	{Sparsevec, true, fromHex("00000009 00000002 00000000 00000000 00000006 3f000000 c0000000"), "[0 6][] [0.5 -2] /9 huge=false tiny=false"},
	{Sparsevec, true, fromHex("00000009 00000001 00000000 00000009 3f000000"), malformed},
	{Sparsevec, true, fromHex("00000009 ffffffff 00000000"), malformed},
	{JSONB, false, `{"a": 1, "b": "2", "c": {"d": [3, "}"]}, "\u00e9\"": -4e0}`, `[]["a" "é\""] [1 -4] /0 huge=false tiny=false`},
	{JSONB, false, `{"a": 1, "b": 2, "a": null}`, `[]["b"] [2] /0 huge=false tiny=false`},
	{JSONB, false, `{"a": 1e999}`, `[]["a"] [+Inf] /0 huge=true tiny=false`},
	{JSONB, false, `{"": -0.25, "a\\": 3, "b": 0.0, "c": 1e2, "d": 0.30000001192092896, "e": 7}`, `[]["" "a\\" "c" "d" "e"] [-0.25 3 100 0.3 7] /0 huge=false tiny=false`},
	{JSONB, false, `[{"a": 1}]`, `[][] [] /0 huge=false tiny=false`},
	{JSONB, false, `{"a": 1`, malformed},
	{JSONB, true, "\x01{\"a\": 1}", `[]["a"] [1] /0 huge=false tiny=false`},
	{JSONB, true, `{"a": 1}`, malformed},
}

func TestReadQuery(t *testing.T) {
	var v Vector
	for _, c := range cases {
		got := malformed
		if v.ReadQuery(c.kind, c.binary, []byte(c.data)) == nil {
			got = v.summary()
		}
		if got != c.want {
			t.Errorf("%q: got %s, want %s", c.data, got, c.want)
		}
	}
}

func TestPlainMemberEqualsParseFloat(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	digits := func(n int) (text string) {
		for range n {
			text += strconv.Itoa(random.IntN(10))
		}
		return text
	}
	numbers := []string{"1" + digits(400), "0." + strings.Repeat("0", 400) + "1", "999999999999999", "9007199254740993"}
	for range 20_000 {
		numbers = append(numbers, strings.TrimSuffix("-"[:random.IntN(2)]+digits(1+random.IntN(8))+"."+digits(random.IntN(16)), "."))
	}
	for _, number := range numbers {
		member := `"k": ` + number + ","
		want, _ := strconv.ParseFloat(number, 64)
		if key, got, length := plainMember(member + ` "next": 1}`); key != "k" || got != want || length != len(member) {
			t.Fatalf("%s: got the key %q, the number %v and the length %d", member, key, got, length)
		}
	}
}

func FuzzSparsevec(f *testing.F) {
	for _, c := range cases {
		f.Add(c.binary, []byte(c.data))
	}
	f.Fuzz(func(t *testing.T, binary bool, data []byte) {
		var v Vector
		if v.ReadQuery(Sparsevec, binary, data) != nil {
			return
		}
		if len(v.IDs) != len(v.Weights) {
			t.Fatal(v.summary())
		}
		for i, id := range v.IDs {
			if int(id) >= v.Dimensions || v.Weights[i] == 0 {
				t.Fatal(v.summary())
			}
		}
	})
}

// FuzzJSONB compares the reader with encoding/json.
func FuzzJSONB(f *testing.F) {
	for _, c := range cases {
		f.Add([]byte(c.data))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var v Vector
		_ = v.ReadStored(JSONB, false, data) // this may accept invalid JSON, but must not hang or panic
		err := v.ReadQuery(JSONB, false, data)
		if (err == nil) != json.Valid(data) {
			t.Fatalf("error %v, valid %v", err, json.Valid(data))
		}
		var object map[string]any
		if json.Unmarshal(data, &object) != nil || !utf8.Valid(data) || v.Tiny {
			return
		}
		got, want := map[string]float32{}, map[string]float32{}
		for i, token := range v.Tokens {
			got[token] = v.Weights[i]
		}
		for token, value := range object {
			if number, _ := value.(float64); number != 0 {
				want[token] = float32(number)
			}
		}
		if !maps.Equal(got, want) || len(got) != len(v.Tokens) {
			t.Errorf("got %s, want %v", v.summary(), want)
		}
	})
}
