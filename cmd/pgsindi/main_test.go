package main

import (
	"strings"
	"testing"
)

// execute runs a command line, and returns its output and then its error.
func execute(line string) (output string, failed bool) {
	var text strings.Builder
	root := rootCommand()
	root.SetArgs(strings.Fields(line))
	root.SetOut(&text)
	root.SetErr(&text)
	err := root.Execute()
	if err != nil {
		text.WriteString(describe(err))
	}
	return text.String(), err != nil
}

func TestEveryCommandHasExamples(t *testing.T) {
	root := rootCommand()
	for _, cmd := range append(root.Commands(), root) {
		if !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s has no example of itself", cmd.CommandPath())
		}
	}
}

func TestMistakesAreExplainedWithoutThePassword(t *testing.T) {
	for line, want := range map[string]string{
		"doctor postgres://app:hush@localhost/shop": "pgsindi doctor --upstream URL",
		"demo postgres://app:hush@localhost/shop":   "pgsindi demo --help",
		"install password=hush":                     "pgsindi install --help",
		"serve --upstream localhost":                "postgres://user@host",
		"completion tcsh":                           "bash, zsh, fish",
	} {
		if output, failed := execute(line); !failed || !strings.Contains(output, want) || strings.Contains(output, "hush") {
			t.Errorf("%s: got %q, want an error with %q", line, output, want)
		}
	}
}

// The shells' scripts ask this hidden command.
func TestCompletion(t *testing.T) {
	for typed, want := range map[string]string{
		"unin": "uninstall\t", "serve --data": "--data-dir\t", "serve --log-format j": "json\n", "completion z": "zsh\t",
	} {
		if output, _ := execute("__complete " + typed); !strings.Contains(output, want) {
			t.Errorf("%s: got %q, want %q", typed, output, want)
		}
	}
}
