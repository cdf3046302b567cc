// Command boxo runs parts of boxo, the library under Kubo and Rainbow, as a peer for tests.
package main

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
)

// Each subcommand is given the arguments that follow its name.
var subcommands = map[string]func(arguments []string) error{
	"gateway": serveGateway,
	"get":     get,
	"import":  importPath,
}

func main() {
	if len(os.Args) < 2 || subcommands[os.Args[1]] == nil {
		names := slices.Sorted(maps.Keys(subcommands))
		fmt.Fprintf(os.Stderr, "usage: boxo %s ...\n", strings.Join(names, "|"))
		os.Exit(2)
	}
	if err := subcommands[os.Args[1]](os.Args[2:]); err != nil {
		fmt.Fprintln(os.Stderr, "boxo:", err)
		os.Exit(1)
	}
}
