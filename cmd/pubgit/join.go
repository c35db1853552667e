package main

import (
	"log/slog"

	"example.org/pubgit/internal/bucket"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/sshsig"
)

func init() {
	register(command{name: "join", group: groupServer, help: "Make another node of a repository that is in a bucket.", grammar: &joinCmd{}})
}

type joinCmd struct {
	Store     bucket.URL `required:"" placeholder:"URL" help:"The repository, as s3://BUCKET/PREFIX."`
	Keys      string     `type:"path" placeholder:"DIR" help:"A copy of the repository's keys folder. Without it, the node is a read-only replica."`
	ServerKey string     `placeholder:"KEY" help:"Refuse a repository that is not signed with this key (ssh-ed25519 AAAA...)."`
}

func (*joinCmd) Help() string {
	return `The endpoint and the credentials come from the usual AWS_* variables and files.

Examples:

    pubgit join --data /var/lib/pubgit --store s3://rpki/main --keys /mnt/keys
    pubgit join --data /var/lib/replica --store s3://rpki/main`
}

func (c *joinCmd) Run(e *env) error {
	dir, err := e.dir()
	if err != nil {
		return err
	}
	plan := node.JoinPlan{Store: c.Store, KeysDir: c.Keys}
	if c.ServerKey != "" {
		if plan.ServerKey, err = sshsig.ParseKey(c.ServerKey); err != nil {
			return usageError("--server-key: " + err.Error())
		}
	}
	config, err := node.Join(e.ctx, dir, plan, progressLog(e))
	if err != nil {
		return err
	}
	role := "a standby"
	if c.Keys == "" {
		role = "a read-only replica"
	}
	e.say("Joined " + string(config.RsyncBase) + " as " + role + ". Its signing key is " + sshsig.FormatKey(config.SigningKey) + `. Now run "pubgit serve".`)
	return nil
}

// progressLog shows how a long transfer is going.
func progressLog(e *env) *slog.Logger { return slog.New(slog.NewTextHandler(e.stderr, nil)) }
