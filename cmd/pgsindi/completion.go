package main

import (
	"errors"

	"github.com/spf13/cobra"
)

// addCompletion adds cobra's command, which by itself has no examples, and for an unknown shell prints its help and succeeds.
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

// offerChoices has the shell complete a flag's value from a list.
func offerChoices(cmd *cobra.Command, flag string, choices ...string) {
	// It fails only for a flag that does not exist, or has a list already.
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp)))
}
