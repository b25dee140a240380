package dict

import "testing"

func TestShortTextsAgreeWithTheirDictionary(t *testing.T) {
	texts := []string{""}
	for i := 0; len(texts[i]) <= MaxShort; i++ {
		texts = append(texts, texts[i]+"\x00", texts[i]+"a", texts[i]+"\xff")
	}
	var d Dictionary
	d.Add(ID(7))
	for i := 0; i < len(texts); i += 2 {
		d.Add(Text(texts[i]))
	}
	for _, d := range []*Dictionary{&d, {}} {
		short := NewShortTexts(d)
		for _, text := range texts {
			if len(text) > MaxShort {
				break
			}
			want, wantOK := d.Find(Text(text))
			if got, ok := short.Find(text); ok != wantOK || ok && got != want {
				t.Fatalf("%q has number %d, %v; want %d, %v", text, got, ok, want, wantOK)
			}
		}
	}
}
