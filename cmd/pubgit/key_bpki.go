package main

import (
	"fmt"

	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/node/anchors"
	"example.org/pubgit/internal/node/settings"
	"example.org/pubgit/internal/ops"
	"example.org/pubgit/internal/ops/keys"
	"example.org/pubgit/internal/ops/publishers"
	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/journal"
)

type keyRenewCmd struct {
	BPKI keyRenewBPKICmd `cmd:"" name:"bpki" help:"Reissue the server's BPKI certificate under the same key."`
}

type keyRetireCmd struct {
	BPKI keyRetireBPKICmd `cmd:"" name:"bpki" help:"Give up a former BPKI key that no publisher is under, and delete its file."`
}

// olderReleases is said before each change that can take the repository to format 2.
const olderReleases = " Releases of pubgit that read only format 1 will refuse the repository, on nodes and in clones."

type askFlags struct {
	Yes bool `short:"y" help:"Do not ask."`
	reasonFlag
}

// ask says what will happen, and fails unless the operator agrees.
func (f askFlags) ask(e *env, preview, question string) error {
	if f.Yes {
		return nil
	}
	e.say(preview)
	return confirm(e, question, "nothing was changed")
}

// agentOf returns the ssh-agent for a directory that has no repository yet.
func agentOf(dir node.Dir) (anchors.Agent, error) {
	s, err := settings.Load(string(dir))
	return anchors.AgentAt(s.SSHAgent), err
}

type agentKeyFlag struct {
	AgentKey string `placeholder:"FILE" help:"Use the BPKI key in ssh-agent whose public half is in this file: a line of \"ssh-add -L\", or PEM. Without it, a key is made."`
}

// agentKey returns nil if the flag is not given.
func (f agentKeyFlag) agentKey(e *env) (*anchors.Key, error) {
	if f.AgentKey == "" {
		return nil, nil
	}
	text, err := e.readFile(f.AgentKey)
	if err != nil {
		return nil, err
	}
	key, err := anchors.ParsePublic(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", f.AgentKey, err)
	}
	return key, nil
}

type keyRenewBPKICmd struct {
	Key string `arg:"" optional:"" help:"The start of the key's hash. The default is the current key."`
	askFlags
}

func (*keyRenewBPKICmd) Help() string {
	return `The key and the name stay, so replies verify under the old certificate and under the new one.

Example:

    pubgit key renew bpki --yes`
}

func (c *keyRenewBPKICmd) Run(e *env) error {
	shown, err := call(e, ops.ShowKeys, struct{}{})
	if err != nil {
		return err
	}
	key, err := shown.FindAnchor(c.Key)
	if err != nil {
		return err
	}
	preview := fmt.Sprintf("The certificate of the BPKI key %.12s expires %s. A new one takes its place, for the same key.", key.Key, phrase.Stamp(key.Expires))
	if err := c.ask(e, preview+olderReleases, "Renew it?"); err != nil {
		return err
	}
	change, err := call(e, ops.RenewBPKI, keys.AnchorRequest{Key: key.Key, By: e.by(c.Reason)})
	if err != nil {
		return err
	}
	e.say(change.Summary)
	e.say("It now expires " + phrase.Stamp(change.Expires) + `. Only a CA that checks the dates of the certificate that it holds needs "pubgit publisher response" again.`)
	return nil
}

type keyRotateBPKICmd struct {
	agentKeyFlag
	askFlags
}

func (*keyRotateBPKICmd) Help() string {
	return `New publishers get the new key. The others are answered as before, until "pubgit key move".

Examples:

    pubgit key rotate bpki
    pubgit key rotate bpki --agent-key token.pub --yes`
}

func (c *keyRotateBPKICmd) Run(e *env) error {
	req := keys.RotateAnchorRequest{By: e.by(c.Reason)}
	key, err := c.agentKey(e)
	if err != nil {
		return err
	}
	which := "A new key"
	if key != nil {
		req.Public, which = key.Encode(), fmt.Sprintf("The key %.12s in ssh-agent", key.ID())
	}
	if err := c.ask(e, which+" becomes the BPKI key that new publishers get. Every other publisher keeps its key until you move it."+olderReleases, "Rotate?"); err != nil {
		return err
	}
	change, err := call(e, ops.RotateBPKI, req)
	if err != nil {
		return err
	}
	e.say(change.Summary)
	e.say(`Back up the keys. Then run "pubgit key move" for each publisher that "pubgit key show" lists, and last "pubgit key retire bpki".`)
	return nil
}

type keyRetireBPKICmd struct {
	Key string `arg:"" optional:"" help:"The start of the key's hash. It is needed only if there are several former keys."`
	askFlags
}

func (*keyRetireBPKICmd) Help() string {
	return `Example:

    pubgit key retire bpki --yes`
}

func (c *keyRetireBPKICmd) Run(e *env) error {
	shown, err := call(e, ops.ShowKeys, struct{}{})
	if err != nil {
		return err
	}
	key, err := shown.FindRetirable(c.Key)
	if err != nil {
		return err
	}
	preview := fmt.Sprintf("No publisher is under the BPKI key %.12s. Every node deletes its file, and no publisher can move back to it.", key.Key)
	if err := c.ask(e, preview, "Retire it?"); err != nil {
		return err
	}
	change, err := call(e, ops.RetireBPKI, keys.AnchorRequest{Key: key.Key, By: e.by(c.Reason)})
	if err != nil {
		return err
	}
	e.say(change.Summary)
	return nil
}

type keyMoveCmd struct {
	handleArg
	As      string `xor:"how" placeholder:"HANDLE" help:"Register the CA a second time, with this handle and a base of its own. Krill needs this."`
	Base    string `placeholder:"URI" help:"The base for --as. The default is the new handle, below the rsync base that the publisher is in."`
	InPlace bool   `xor:"how" help:"Keep the handle and the base, and answer under the other key from now on. Not for Krill."`
	To      string `placeholder:"KEY" help:"The start of the hash of the key for --in-place. The default is the current key."`
	askFlags
}

func (*keyMoveCmd) Help() string {
	return `Krill takes a response with a new key for a second repository, and moves to it by a key rollover. Moved in place, it would withdraw its own objects.

Examples:

    pubgit key move north --as north-2 > response.xml
    pubgit key move south --in-place > response.xml
    pubgit key move south --in-place --to 5c1e0b7a9f42`
}

func (c *keyMoveCmd) Run(e *env) error {
	switch {
	case c.As == "" && !c.InPlace:
		return usageError("give --as NEW-HANDLE for a Krill CA, or --in-place for a CA that only swaps the certificate that it trusts")
	case c.InPlace && c.Base != "":
		return usageError("--base goes with --as")
	case c.InPlace:
		return c.moveInPlace(e)
	case c.To != "":
		return usageError("--to goes with --in-place")
	}
	successor, err := journal.ParseHandle(c.As)
	if err != nil {
		return usageError("--as: " + err.Error())
	}
	return changePublishers(e, ops.SucceedPublisher, publishers.SucceedRequest{Handle: c.Handle, Successor: successor, Base: c.Base, By: e.by(c.Reason)})
}

func (c *keyMoveCmd) moveInPlace(e *env) error {
	shown, err := call(e, ops.ShowKeys, struct{}{})
	if err != nil {
		return err
	}
	key, err := shown.FindAnchor(c.To)
	if err != nil {
		return err
	}
	preview := fmt.Sprintf("Replies to %s will be signed under the BPKI key %.12s at once. A Krill CA that is given the new response withdraws its own objects: use --as for it.", c.Handle, key.Key)
	if err := c.ask(e, preview, "Move it?"); err != nil {
		return err
	}
	return changePublishers(e, ops.MovePublisher, publishers.MoveRequest{Handle: c.Handle, Key: key.Key, By: e.by(c.Reason)})
}
