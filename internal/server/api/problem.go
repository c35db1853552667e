package api

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"example.org/pubgit/internal/validators/compat"
	"example.org/pubgit/journal"
)

// A problem is an error reply. Clients go by its status, its label and the publisher in Args.
type problem struct {
	status  int
	Label   string            `json:"label"`
	Message string            `json:"msg"`
	Args    map[string]string `json:"args"`
}

func (p *problem) Error() string { return p.Message }

func (p problem) write(w http.ResponseWriter) {
	if p.Args == nil {
		p.Args = map[string]string{} // krillc needs an object
	}
	switch p.status {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", "Bearer")
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "6")
	}
	writeJSON(w, p.status, &p)
}

var errNoRoute = &problem{
	status: http.StatusNotFound, Label: "api-unknown-resource",
	Message: "there is no such path; pubgit has only the publication server's part of Krill's API",
}

// errBrokeOff marks a failure that came after the reply had begun.
var errBrokeOff = errors.New("the reply broke off")

func general(status int, message string) *problem {
	return &problem{status: status, Label: "general-error", Message: message}
}

func badRequest(label, message string) *problem {
	return &problem{status: http.StatusBadRequest, Label: label, Message: message}
}

func withCause(status int, label, cause string) *problem {
	return &problem{status, label, cause, map[string]string{"cause": cause}}
}

func badJSON(cause string) *problem {
	return &problem{http.StatusBadRequest, "api-json", "Invalid JSON: " + cause, map[string]string{"cause": cause}}
}

func unknownPublisher(h journal.Handle) *problem {
	return &problem{http.StatusNotFound, "pub-unknown", fmt.Sprintf("Unknown publisher '%s'", h), map[string]string{"publisher": string(h)}}
}

func duplicatePublisher(h journal.Handle) *problem {
	return &problem{http.StatusBadRequest, "pub-duplicate", fmt.Sprintf("Duplicate publisher '%s'", h), map[string]string{"publisher": string(h)}}
}

// says is [errors.Is] for an operation's error, which comes from another node as its text alone.
func says(err, cause error) bool { return err != nil && strings.HasPrefix(err.Error(), cause.Error()) }

// refusals are in the text of the errors that the request is to blame for, and outages in that
// of those that another node, or a later try, may not have.
var (
	refusals = []string{
		journal.ErrObjectsWouldMove.Error(), journal.ErrPathConflict.Error(), journal.ErrBadURI.Error(), compat.ErrName.Error(),
		"cannot both have the base", "--max-key-bits",
	}
	outages = []string{journal.ErrUnavailable.Error(), "read-only replica", "cannot record changes", "changed during the request"}
)

func problemOf(err error) *problem {
	if p, ok := errors.AsType[*problem](err); ok {
		return p
	}
	has := func(phrase string) bool { return strings.Contains(err.Error(), phrase) }
	switch {
	case slices.ContainsFunc(refusals, has):
		return general(http.StatusBadRequest, err.Error())
	case slices.ContainsFunc(outages, has):
		return general(http.StatusServiceUnavailable, err.Error())
	}
	return general(http.StatusInternalServerError, err.Error())
}
