package main

import (
	"os"
	"regexp"
	"runtime"
	"strings"
	"unsafe"
)

// passwordPattern matches the passwords in a libpq URL or keyword/value string.
var passwordPattern = regexp.MustCompile(`://[^:/]*:(.*)@|[?&](?:ssl)?password=([^&]*)|\b(?:ssl)?password\s*=\s*('(?:[^'\\]|\\.)*'|(?:[^\s\\]|\\.)*)`)

// hidePasswords masks passwords in the command line that ps shows. os.Args keeps unmasked copies.
func hidePasswords() {
	if runtime.GOOS != "linux" && runtime.GOOS != "darwin" {
		return
	}
	for i, arg := range os.Args {
		os.Args[i] = strings.Clone(arg)
		// On these systems the original string points into the memory that ps reads.
		if hidden := withoutPasswords(os.Args[i]); hidden != os.Args[i] {
			copy(unsafe.Slice(unsafe.StringData(arg), len(arg)), hidden)
		}
	}
}

// withoutPasswords replaces each byte of a password with an asterisk, so the length stays the same.
func withoutPasswords(text string) string {
	hidden := []byte(text)
	for _, match := range passwordPattern.FindAllStringSubmatchIndex(text, -1) {
		for group := 2; group < len(match); group += 2 {
			for at := match[group]; at < match[group+1]; at++ {
				hidden[at] = '*'
			}
		}
	}
	return string(hidden)
}
