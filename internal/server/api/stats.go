package api

import (
	"cmp"
	"fmt"
	"net/http"
	"strconv"
	"time"
)

// The release of Krill whose API this is.
const krillMajor, krillMinor, krillPatch = 0, 16, 0

// sendWait bounds how long a slow reader keeps an old tally in memory.
const sendWait = 30 * time.Second

type serverInfo struct {
	Version string `json:"version"`
	Started int64  `json:"started"`
}

func (a *api) serveInfo(w http.ResponseWriter, _ *http.Request) {
	writeJSON(w, http.StatusOK, serverInfo{fmt.Sprintf("%d.%d.%d+pubgit", krillMajor, krillMinor, krillPatch), a.started.Unix()})
}

// fromCensus serves parts of a recent tally to anybody.
func (a *api) fromCensus(mediaType string, parts func(*tally) [][]byte) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		t, err := a.census.recent()
		if err != nil {
			a.gate.log.Error("counting the publishers' objects", "error", err)
			general(http.StatusInternalServerError, "the repository cannot be counted; the server's log says why").write(w)
			return
		}
		_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(sendWait)) // net/http clears it after the reply
		w.Header().Set("Content-Type", mediaType)
		for _, part := range parts(t) {
			_, _ = w.Write(part) // it fails only if the client has gone
		}
	})
}

// stale lists the publishers that have no manifest newer than a number of seconds.
func (a *api) stale(c call) error {
	seconds, err := strconv.ParseInt(cmp.Or(c.PathValue("seconds"), "0"), 10, 64)
	if err != nil {
		return &problem{status: http.StatusNotFound, Label: "api-invalid-path-seconds", Message: "the path must end in a whole number of seconds"}
	}
	t, err := a.census.current()
	if err != nil {
		return err
	}
	list, now := publisherList{[]listedPublisher{}}, time.Now().Unix()
	for _, p := range t.publishers {
		if len(p.Manifests) == 0 || now-p.lastUpdate.Unix() >= seconds {
			list.Publishers = append(list.Publishers, listedPublisher{p.handle})
		}
	}
	writeJSON(c.w, http.StatusOK, list)
	return nil
}

// An exposition is metrics in Prometheus's text format. It is written directly, so that one
// copy serves every scrape of a tally. A handle needs no escapes.
type exposition []byte

func (e *exposition) describe(name, kind, help string) {
	*e = fmt.Appendf(*e, "# HELP krill_%s %s\n# TYPE krill_%[1]s %[3]s\n", name, help, kind)
}

func (e *exposition) single(name, kind, help string, value int64) {
	e.describe(name, kind, help)
	*e = fmt.Appendf(*e, "krill_%s %d\n", name, value)
}

func (e *exposition) byPublisher(name, help string, all []publisherTally, value func(publisherTally) (_ int64, has bool)) {
	e.describe(name, "gauge", help)
	for _, p := range all {
		if v, has := value(p); has {
			*e = fmt.Appendf(*e, "krill_%s{publisher=\"%s\"} %d\n", name, p.handle, v)
		}
	}
}

func (a *api) serverMetrics() (e exposition) {
	e.single("server_start", "gauge", "When this server started.", a.started.Unix())
	e.single("version_major", "gauge", "First number of the Krill release whose API this is.", krillMajor)
	e.single("version_minor", "gauge", "Second number of that release.", krillMinor)
	e.single("version_patch", "gauge", "Third number of that release.", krillPatch)
	return e
}

func (t *tally) encodeMetrics() (e exposition) {
	e.single("repo_publisher", "gauge", "Registered publishers.", int64(len(t.publishers)))
	if t.serial != nil {
		e.single("repo_rrdp_last_update", "gauge", "When the newest serial was made.", t.serial.Time.Unix())
		e.single("repo_rrdp_serial", "counter", "The newest serial.", int64(t.serial.Number))
	}
	e.byPublisher("repo_objects", "Objects that a publisher owns.", t.publishers, func(p publisherTally) (int64, bool) { return p.Objects, true })
	e.byPublisher("repo_size", "Bytes that a publisher owns.", t.publishers, func(p publisherTally) (int64, bool) { return p.Size, true })
	e.byPublisher("repo_last_update", "The latest thisUpdate of a publisher's manifests.", t.publishers, func(p publisherTally) (int64, bool) {
		return p.lastUpdate.Unix(), len(p.Manifests) > 0
	})
	return e
}
