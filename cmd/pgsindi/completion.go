package main

import (
	"errors"

	"github.com/spf13/cobra"
)

// addCompletion adds Cobra's completion command. It gives it examples, and makes it fail
// for an unknown shell, where Cobra would print the help and succeed.
func addCompletion(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	cmd, _, _ := root.Find([]string{"completion"})
	cmd.Short = "Print a script for shell completion"
	cmd.Example = `  source <(pgsindi completion bash)
  pgsindi completion fish > ~/.config/fish/completions/pgsindi.fish`
	cmd.Args = cobra.ArbitraryArgs
	cmd.RunE = func(*cobra.Command, []string) error {
		return errors.New("completion needs a shell: bash, zsh, fish or powershell")
	}
}

// offerChoices makes the shell complete a flag's value from a list.
func offerChoices(cmd *cobra.Command, flag string, choices ...string) {
	// This fails only if the flag does not exist, or already has a completion.
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp)))
}
