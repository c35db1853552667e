package main

import (
	"crypto/ed25519"
	"os"
	"strings"

	"example.org/pubgit/internal/cluster/bucket"
	"example.org/pubgit/internal/codec/sshsig"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/text/phrase"
)

type initCmd struct {
	RsyncBase   []string `required:"" sep:"none" placeholder:"URI" help:"Where rsync serves the repository, with its module. Repeat it for more modules; new publishers go in the first."`
	RRDPBase    string   `name:"rrdp-base" required:"" placeholder:"URL" help:"Where validators find notification.xml, or the URL of a notification with another name that ends in .xml."`
	ServiceBase string   `required:"" placeholder:"URL" help:"Where publishers reach the server."`

	Store *bucket.URL `placeholder:"URL" help:"Keep the repository in s3://BUCKET/PREFIX, for several nodes, in place of this disk alone."`
	agentKeyFlag
}

func (*initCmd) Help() string {
	return `The rsync and RRDP addresses go into every publisher's certificates, so choose them for good. "pubgit address" adds rsync bases, and changes the service base.

Example:

    pubgit init --data /var/lib/pubgit \
      --rsync-base rsync://rsync.example.net/repo/ \
      --rrdp-base https://rrdp.example.net/rrdp/ \
      --service-base https://publish.example.net/`
}

func (c *initCmd) Run(e *env) error {
	dir, err := e.dir()
	if err != nil {
		return err
	}
	plan := node.Plan{RsyncBase: c.RsyncBase[0], MoreRsyncBases: c.RsyncBase[1:], RRDPBase: c.RRDPBase, ServiceBase: c.ServiceBase, Operator: e.by("").Operator, Store: c.Store}
	if _, err := plan.Config(); err != nil {
		return usageError(err.Error())
	}
	plan.Anchor, err = c.agentKey(e)
	if err != nil {
		return err
	}
	if plan.Anchor != nil {
		plan.Agent, err = agentOf(dir)
		if err != nil {
			return err
		}
	}
	if err := node.Create(e.ctx, dir, plan); err != nil {
		return err
	}
	if strings.HasPrefix(c.RRDPBase, "http:") {
		e.say("warning: the RRDP base is not https, so validators and Krill will refuse it")
	}
	warnIfClosed(e, dir)
	if plan.Anchor != nil {
		e.say("The server needs this ssh-agent too: set ssh-agent in pubgit.toml.")
	}
	e.say("Made a repository in " + string(dir) + `. Back up its keys, then run "pubgit serve" and "pubgit publisher add".`)
	keys, err := node.LoadKeys(dir.Keys())
	if err != nil {
		return err
	}
	e.say("Give auditors the fingerprint of its signing key, to pin: " + sshsig.Fingerprint(keys.Journal.Public().(ed25519.PublicKey)))
	return nil
}

// warnIfClosed is for a data directory that the operator made. Its rights are left as they are.
func warnIfClosed(e *env, dir node.Dir) {
	if info, err := os.Stat(string(dir)); err == nil && info.Mode().Perm()&0o011 == 0 {
		e.say(`warning: only its owner can enter the directory; if another web server is to read rrdp in it, run "chmod o+x ` + phrase.ShellWord(string(dir)) + `"`)
	}
}
