// Package withdraw takes objects out of the repository on an operator's word, for
// "pubgit withdraw" and the admin API.
package withdraw

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"example.org/pubgit/internal/node"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A Request withdraws the object at Target or, if that ends in a slash, all below it.
type Request struct {
	Target string
	// Digest, if set, is that of the preview that was agreed to.
	Digest objstore.Hash
	By     journal.Attribution
}

// Preview returns what a request would take away, and fails if that is nothing.
func Preview(_ context.Context, n *node.Node, target string) (*journal.Withdrawal, error) {
	head := n.Journal.Head()
	target = withStoredHost(head.Config(), target)
	plan, err := head.PlanWithdrawal(target)
	if err != nil || len(plan.URIs) > 0 {
		return plan, err
	}
	if below, err := head.PlanWithdrawal(target + "/"); err == nil && len(below.URIs) > 0 {
		return nil, fmt.Errorf("%s is a directory; to withdraw all that is below it, add a final slash", target)
	}
	return nil, fmt.Errorf(`nothing is published at %s; "pubgit ls" shows what is`, target)
}

// Apply makes the commit, and returns a line about it.
func Apply(ctx context.Context, n *node.Node, req Request) (string, error) {
	c, err := n.Journal.Withdraw(ctx, withStoredHost(n.Journal.Head().Config(), req.Target), req.Digest, req.By)
	switch {
	case errors.Is(err, journal.ErrNoChange):
		return "Nothing to change.", nil
	case errors.Is(err, journal.ErrPlanOutdated):
		return "", errors.New("nothing was withdrawn: objects have come or gone since the preview")
	case err != nil:
		return "", err
	}
	return fmt.Sprintf("%.12s %s", c.ID, c.Subject), nil
}

// withStoredHost spells the scheme and the host, whose case means nothing, as the repository does.
func withStoredHost(config journal.Config, target string) string {
	for _, base := range config.RsyncBases() {
		module := string(base.Module())
		host := module[:strings.LastIndexByte(module[:len(module)-1], '/')+1]
		if len(target) >= len(module) && strings.EqualFold(target[:len(host)], host) && target[len(host):len(module)] == module[len(host):] {
			return host + target[len(host):]
		}
	}
	return target
}
