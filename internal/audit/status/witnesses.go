package status

import (
	"fmt"
	"time"

	"example.org/pubgit/internal/text/phrase"
)

// Witnessing is how a server with a witness policy is doing.
type Witnessing struct {
	Origin string `json:"origin"`
	// Size is the number of serials in the newest log checkpoint.
	Size int64 `json:"size"`
	// QuorumSize and QuorumTime are of the last one that a quorum cosigned, since the server started.
	QuorumSize int64     `json:"quorum_size"`
	QuorumTime time.Time `json:"quorum_time,omitzero"`
	// Problem says why there is no log checkpoint to send.
	Problem   string    `json:"problem,omitempty"`
	Witnesses []Witness `json:"witnesses"`
}

// A Witness is how one witness last answered.
type Witness struct {
	Name string `json:"name"`
	// Size and Time are of its last cosignature.
	Size    int64     `json:"size"`
	Time    time.Time `json:"time,omitzero"`
	Problem string    `json:"problem,omitempty"`
}

func (s *Status) witnessRows(row func(name, value string)) {
	w := s.Witnessing
	if w == nil {
		return
	}
	if w.QuorumTime.IsZero() {
		row("witnessed", "NO QUORUM yet for "+w.Origin)
	} else {
		row("witnessed", fmt.Sprintf("%d of %s of %s, at %s", w.QuorumSize, phrase.Count(w.Size, "serial"), w.Origin, s.when(w.QuorumTime)))
	}
	if w.Problem != "" {
		row("witnessed", "FAILING: "+w.Problem)
	}
	for _, one := range w.Witnesses {
		switch {
		case one.Problem != "":
			row("witness", one.Name+" is FAILING: "+one.Problem)
		case one.Time.IsZero():
			row("witness", one.Name+" has not answered yet")
		default:
			row("witness", fmt.Sprintf("%s cosigned %s at %s", one.Name, phrase.Count(one.Size, "serial"), s.when(one.Time)))
		}
	}
}
