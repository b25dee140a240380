package catalog

import "testing"

func TestNamesStandby(t *testing.T) {
	for setting, want := range map[string]bool{
		"": false, "*": true, "a, PgSindi": true, `ANY 1 (a, "pgsindi")`: true, "FIRST 2 (a, *)": true, "pgsindi2": false,
	} {
		if NamesStandby(setting, "pgsindi") != want {
			t.Errorf("%q: want %v", setting, want)
		}
	}
}
