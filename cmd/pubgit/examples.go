package main

import "strings"

// examples is the help of a subcommand whose group's own help says the rest.
func examples(lines ...string) string {
	heading := "Example:"
	if len(lines) > 1 {
		heading = "Examples:"
	}
	return heading + "\n\n    " + strings.Join(lines, "\n    ")
}

func (*publisherAddCmd) Help() string {
	return examples("pubgit publisher add request.xml > response.xml", "pubgit publisher add --handle north --base rsync://rsync.example.net/repo/north/ request.xml")
}

func (*publisherListCmd) Help() string {
	return examples("pubgit publisher list --json | jq -r .handle")
}

func (*publisherShowCmd) Help() string {
	return examples("pubgit publisher show north")
}

func (*publisherResponseCmd) Help() string {
	return examples("pubgit publisher response north > response.xml")
}

func (*publisherUpdateCmd) Help() string {
	return examples("pubgit publisher update north --request new-request.xml", "pubgit publisher update north --max-objects 100000")
}

func (*publisherFreezeCmd) Help() string {
	return examples(`pubgit publisher freeze north --reason "key compromise"`)
}

func (*publisherThawCmd) Help() string {
	return examples("pubgit publisher thaw north", "pubgit publisher thaw --all")
}

func (*publisherRemoveCmd) Help() string {
	return examples("pubgit publisher remove north --withdraw")
}

func (*clientInitCmd) Help() string {
	return examples("pubgit client init --data north --handle north > request.xml")
}

func (*clientConfigureCmd) Help() string {
	return examples("pubgit client configure --data north response.xml")
}

func (*clientListCmd) Help() string {
	return examples("pubgit client list --data north")
}

func (*clientSyncCmd) Help() string {
	return examples("pubgit client sync --data north ./objects --dry-run", "pubgit client sync --data north ./objects --watch")
}

func (*storeMoveCmd) Help() string { return new(storeCmd).Help() }
