package main

import "github.com/alecthomas/kong"

// importCmd has a subcommand for each source. The init function of each one's
// file appends a pointer to a struct with one field tagged as a command.
var importCmd struct{ kong.Plugins }

func init() {
	register(command{name: "import", group: groupRepair, help: "Take over, or observe, another server's repository.", grammar: &importCmd})
}
