package main

import (
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/pgsindi/pgsindi/internal/schema"
	"github.com/pgsindi/pgsindi/simd"
)

// linkedVersion is set by -ldflags "-X main.linkedVersion=v1.2.3".
var linkedVersion string

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version, and the kernel chosen for this CPU",
		Long: `Version prints pgsindi's version, the Go that built it, the kernel that searches
use on this CPU, and the version of the sindi schema that it works with.

It does not connect to a database.`,
		Example: `  pgsindi version
  PGSINDI_KERNEL=avx512 pgsindi version   # fails if this CPU cannot run that kernel`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "pgsindi %s\ngo      %s %s/%s\nkernel  %s\nschema  %d\n",
				programVersion(), runtime.Version(), runtime.GOOS, runtime.GOARCH, simd.Kernel(), schema.Version)
			if err != nil {
				return err
			}
			return simd.Err()
		},
	}
}

// programVersion returns linkedVersion if it is set, and otherwise the version that Go derives from the tag or the commit.
func programVersion() string {
	if linkedVersion != "" {
		return linkedVersion
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
