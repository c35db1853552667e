// Package address changes where a repository is found, for "pubgit address".
package address

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"example.org/pubgit/internal/node"
	"example.org/pubgit/journal"
)

// A Request names an address as it was typed.
type Request struct {
	Address string
	By      journal.Attribution
}

// An Outcome says what was done, and what is left for the operator.
type Outcome struct{ Summary, Advice string }

// AddRsync adds an rsync base.
func AddRsync(ctx context.Context, n *node.Node, req Request) (Outcome, error) {
	base, err := journal.ParseBase(req.Address)
	if err != nil {
		return Outcome{}, err
	}
	c, err := n.Journal.AddRsyncBase(ctx, base, req.By)
	if err != nil {
		return unchanged(err)
	}
	return done(c, fmt.Sprintf(`Register its publishers with "pubgit publisher add --base %sHANDLE/". %s`, base, updateRsyncdConf(n))), nil
}

// RemoveRsync removes an rsync base that is not in use.
func RemoveRsync(ctx context.Context, n *node.Node, req Request) (Outcome, error) {
	base, err := journal.ParseBase(req.Address)
	if err != nil {
		return Outcome{}, err
	}
	if err := checkUnserved(n.Journal, base); err != nil {
		return Outcome{}, err
	}
	c, err := n.Journal.RemoveRsyncBase(ctx, base, req.By)
	if err != nil {
		return unchanged(err)
	}
	return done(c, updateRsyncdConf(n)), nil
}

// checkUnserved fails if the newest serial has objects below an added base. The trees go with
// the base, so rsync would lose at once what a hold keeps, or may come to keep.
func checkUnserved(j *journal.Journal, base journal.Base) error {
	serial := j.LastSerial()
	if serial == nil || serial.Commit.IsZero() || !slices.Contains(j.Head().Config().MoreRsyncBases, base) {
		return nil
	}
	served, err := j.At(serial.Commit)
	if err != nil {
		return err
	}
	for o, err := range served.Objects(base) {
		return cmp.Or(err, fmt.Errorf("serial %d still has objects below %s, such as %s: the base can go once they are withdrawn and a serial has that", serial.Number, base, o.URI))
	}
	return nil
}

// SetService changes the address that publishers are given.
func SetService(ctx context.Context, n *node.Node, req Request) (Outcome, error) {
	base, err := node.ParseServiceBase(req.Address)
	if err != nil {
		return Outcome{}, err
	}
	c, err := n.Journal.SetServiceBase(ctx, base, req.By)
	if err != nil {
		return unchanged(err)
	}
	return done(c, `Keep the old address pointing here until every CA has had "pubgit publisher response" again. A Krill CA answers that with a key rollover.`), nil
}

func done(c *journal.Commit, advice string) Outcome {
	return Outcome{fmt.Sprintf("%.12s %s", c.ID, c.Subject), advice}
}

func unchanged(err error) (Outcome, error) {
	if errors.Is(err, journal.ErrNoChange) {
		return Outcome{Summary: "Nothing to change."}, nil
	}
	return Outcome{}, err
}

// updateRsyncdConf returns what the operator must do about the rsync daemon.
func updateRsyncdConf(n *node.Node) string {
	if err := n.Dir.WriteRsyncdConf(n.Journal.Head().Config()); err != nil {
		return "The rsync daemon's configuration was not updated: " + err.Error()
	}
	return "Wherever an rsync daemon runs, copy rsyncd.conf from the data directory again."
}
