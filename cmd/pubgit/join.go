package main

import (
	"example.org/pubgit/internal/audit/verify"
	"example.org/pubgit/internal/cluster/bucket"
	"example.org/pubgit/internal/codec/sshsig"
	"example.org/pubgit/internal/disk/keyring"
	"example.org/pubgit/internal/node"
)

type joinCmd struct {
	Store        bucket.URL `required:"" placeholder:"URL" help:"The repository, as s3://BUCKET/PREFIX."`
	Keys         string     `type:"path" placeholder:"DIR" help:"A copy of the repository's keys folder. Without it, the node is a read-only replica."`
	PinServerKey string     `placeholder:"KEY" help:"The key that must sign the repository, or an earlier one: SHA256:... or ssh-ed25519 ...."`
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
	if c.PinServerKey != "" {
		var pins verify.Pins
		if err := pins.SetServerKey(c.PinServerKey); err != nil {
			return usageError(err.Error())
		}
		plan.Pin = pins.ServerKey
	}
	config, err := node.Join(e.ctx, dir, plan, progressLog(e))
	if err != nil {
		return err
	}
	warnIfClosed(e, dir)
	role := "a standby"
	if c.Keys == "" {
		role = "a read-only replica"
	}
	e.say("Joined " + string(config.RsyncBase) + " as " + role + ". Its signing key is " + sshsig.Fingerprint(config.SigningKey) + `. Now run "pubgit serve".`)
	if ring, err := keyring.Load(dir.Keys()); err == nil && ring.Find(config.SigningKey) == nil {
		e.say("warning: the keys are from before a rotation. This node cannot take over until it has run beside a writer.")
	}
	return nil
}
