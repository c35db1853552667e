package api

import (
	"net/http"
	"strings"

	"example.org/pubgit/internal/ops"
	"example.org/pubgit/internal/ops/withdraw"
	"example.org/pubgit/journal"
)

type deleteRequest struct {
	Target string `json:"base_uri"`
}

func (a *api) withdraw(c call) error {
	body, err := readJSON[deleteRequest](c)
	if err != nil {
		return err
	}
	if !strings.HasPrefix(strings.ToLower(body.Target), "rsync://") {
		return badJSON("base_uri must be an rsync URI")
	}
	_, err = ops.Withdraw.OnWriter(c.Context(), a.node, withdraw.Request{Target: body.Target, By: c.by})
	if says(err, journal.ErrBadURI) {
		return badJSON("base_uri: " + err.Error())
	}
	return err
}

func (a *api) resetSession(c call) error {
	_, err := ops.ResetSession.OnWriter(c.Context(), a.node, ops.ResetRequest{By: c.by})
	return err
}

func refuseInit(call) error {
	return badRequest("pub-repo-initialized", "Publication Server already initialized")
}

func (a *api) refuseClear(call) error {
	const never = `pubgit never clears a repository, as its history must stay; to start again, run "pubgit init" on a new directory`
	all, err := a.node.Journal.Head().Publishers()
	if err != nil {
		return err
	}
	if len(all) > 0 {
		return badRequest("pub-repo-has-publishers", "Publication Server cannot be removed, still has publishers; and "+never)
	}
	return &problem{status: http.StatusNotImplemented, Label: "sys-not-implemented", Message: never}
}
