package main

import (
	"errors"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"example.org/pubgit/internal/ops/krill"
)

type importKrillCmd struct {
	Path        string `arg:"" help:"krill.conf, or Krill's data directory, as its storage_uri has it. It is only read."`
	ServiceBase string `placeholder:"URL" help:"Where publishers reach Krill. The default is service_uri in krill.conf; the data does not have it."`
	RepoDir     string `type:"path" placeholder:"DIR" help:"Where Krill's RRDP files are. The default is repo_dir in krill.conf, or else repo in its data directory."`
	NewSession  bool   `help:"Do without Krill's RRDP files. Every validator then fetches the snapshot."`
	DryRun      bool   `help:"Read and check everything, and write nothing."`
	JSON        bool   `name:"json" help:"Print a JSON object."`
	reasonFlag
}

func (*importKrillCmd) Help() string {
	return `It takes the place of "pubgit init". The server's key, the publishers, the content and the RRDP session carry over, so CAs and validators notice nothing if pubgit then answers at Krill's addresses. A key that Krill keeps in an HSM is looked for in ssh-agent.

Examples:

    pubgit import krill /etc/krill.conf --data /var/lib/pubgit
    pubgit import krill local:///var/lib/krill/data --data /var/lib/pubgit \
      --service-base https://publish.example.net/`
}

func (c *importKrillCmd) Run(e *env) error {
	dir, err := e.dir()
	if err != nil {
		return err
	}
	agent, err := agentOf(dir)
	if err != nil {
		return err
	}
	if !strings.Contains(c.Path, "://") {
		c.Path = kong.ExpandPath(c.Path)
	}
	report, err := krill.Import(e.ctx, dir, krill.Options{
		Agent: agent, Path: c.Path, RepoDir: c.RepoDir, ServiceBase: c.ServiceBase, NewSession: c.NewSession, DryRun: c.DryRun, By: e.by(c.Reason), Now: time.Now(),
	})
	if errors.Is(err, krill.ErrNoServiceBase) {
		return usageError(err.Error())
	}
	if err != nil {
		return err
	}
	// The warnings matter even if the report cannot be written.
	err = printEither(e, c.JSON, report, report.Text)
	for _, warning := range report.Warnings {
		e.say("warning: " + warning)
	}
	if c.DryRun {
		e.say("The import would work. Nothing was written.")
	} else {
		warnIfClosed(e, dir)
		e.say("Made a repository in " + string(dir) + `. Back up its keys, keep Krill stopped, and run "pubgit serve" at Krill's addresses.`)
	}
	return err
}
