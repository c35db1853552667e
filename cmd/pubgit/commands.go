package main

import (
	"github.com/alecthomas/kong"

	"example.org/pubgit/internal/node/settings"
)

// The groups of "pubgit --help".
const (
	groupServer  = "Run a server"
	groupHistory = "Read and prove the history"
	groupRepair  = "Repair and move"
	groupOther   = "Other"
)

type command struct {
	name, group, help string
	// grammar is a pointer to a kong struct, whose Run method takes an *env.
	grammar any
	hidden  bool
}

// commands returns every command, in the order of "pubgit --help".
func commands() []command {
	return []command{
		{name: "address", group: groupServer, grammar: &addressCmd{}, help: "Add an rsync base, or change the service address."},
		{name: "demo", group: groupServer, grammar: &demoCmd{}, help: "Run the server on loopback, with a small RPKI that publishes to it."},
		{name: "init", group: groupServer, grammar: &initCmd{}, help: "Make a new repository."},
		{name: "join", group: groupServer, grammar: &joinCmd{}, help: "Make another node of a repository that is in a bucket."},
		{name: "key", group: groupServer, grammar: &keyCmd{}, help: "Show and replace the server's own keys."},
		{name: "publisher", group: groupServer, grammar: &publisherCmd{}, help: "Add, inspect, change, freeze and remove publishers."},
		{name: "serve", group: groupServer, grammar: &serveCmd{}, help: "Run the server."},
		{name: "status", group: groupServer, grammar: &statusCmd{}, help: "Show the serial, the lag, and the publishers that need attention."},

		{name: "browse", group: groupHistory, grammar: &browseCmd{}, help: "Serve the web pages of a clone, on loopback."},
		{name: "cat", group: groupHistory, grammar: &catCmd{}, help: "Write an object's bytes, or describe it."},
		{name: "diff", group: groupHistory, grammar: &diffCmd{}, help: "Say what changed between two revisions."},
		{name: "log", group: groupHistory, grammar: &logCmd{}, help: "List commits, newest first, with the serial in which each reached validators."},
		{name: "ls", group: groupHistory, grammar: &lsCmd{}, help: "List what is published, now or at a revision."},
		{name: "show", group: groupHistory, grammar: &showCmd{}, help: "Explain a commit, or say when an object was live."},
		{name: "textconv", group: groupHistory, grammar: &textconvCmd{}, help: `Describe an object in a file, so that "git log -p" can show it.`},
		{name: "verify", group: groupHistory, grammar: &verifyCmd{}, help: "Prove the history, on a data directory or an auditor's clone."},

		{name: "archive", group: groupRepair, grammar: &archiveCmd{}, help: "Move old history out of the journal, into git bundles."},
		{name: "backup", group: groupRepair, grammar: &backupCmd{}, help: "Write the settings, the keys and the journal to one file."},
		{name: "import", group: groupRepair, grammar: &importCmd{}, help: "Take over, or observe, another server's repository."},
		{name: "repair", group: groupRepair, grammar: &repairCmd{}, help: "Find and mend damage on disk, keeping the RRDP session."},
		{name: "restore", group: groupRepair, grammar: &restoreCmd{}, help: "Make a repository from a backup, with a new RRDP session."},
		{name: "rollback", group: groupRepair, grammar: &rollbackCmd{}, help: "Restore one publisher's content, or everyone's, to an earlier point."},
		{name: "rrdp", group: groupRepair, grammar: &rrdpCmd{}, help: "Manage the RRDP session."},
		{name: "store", group: groupRepair, grammar: &storeCmd{}, help: "Move the repository into a bucket, or back onto this disk."},
		{name: "withdraw", group: groupRepair, grammar: &withdrawCmd{}, help: "Take an object, or a directory of them, out of the repository."},

		{name: "client", group: groupOther, grammar: &clientCmd{}, help: "Publish a folder to any RFC 8181 server."},
		{name: "completion", group: groupOther, grammar: &completionCmd{}, help: "Print the completion script for a shell."},
		{name: "help", group: groupOther, grammar: &helpCmd{}, help: "Describe pubgit, or one of its commands."},
		{name: "manpage", group: groupOther, grammar: &manpageCmd{}, help: "Print the manual page, pubgit(1).", hidden: true},
		{name: "profile", group: groupOther, grammar: &profileCmd{}, help: "Write a Go profile of the running server to standard output."},
		{name: "version", group: groupOther, grammar: &versionCmd{}, help: "Print the version."},
	}
}

// commandsFor returns the command that args start with, or else all of them. Making
// the whole grammar takes longer than most commands do.
func commandsFor(args []string) []command {
	all := commands()
	for _, c := range all {
		if len(args) > 0 && args[0] == c.name && !completing() {
			return []command{c}
		}
	}
	return all
}

func newParser(g *globals, commands []command) *kong.Kong {
	options := []kong.Option{
		kong.Name("pubgit"),
		kong.Description("An RPKI publication server that keeps a provable history in git.\n\nTo see it work: pubgit demo"),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, NoExpandSubcommands: true, FlagsLast: true}),
		kong.NamedMapper("own-size", kong.MapperFunc(decodeOwnSize)),
		kong.Vars{"version": "pubgit " + version()},
	}
	for _, c := range commands {
		var tags []string
		if c.hidden {
			tags = append(tags, `hidden:""`)
		}
		options = append(options, kong.DynamicCommand(c.name, c.help, c.group, c.grammar, tags...))
	}
	return kong.Must(g, append(options, settings.Mappers()...)...)
}
