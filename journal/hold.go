package journal

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"time"

	"example.org/pubgit/objstore"
)

// KindHold starts or ends a [Hold]. Its action is "hold" or "release".
const KindHold Kind = "hold"

const (
	holdFile      = "hold.json"
	actionHold    = "hold"
	actionRelease = "release"
)

// A Hold keeps commits from validators: while it lasts, no serial publishes a new one.
type Hold struct {
	// Sequence is that of the commit that started it, or last extended it.
	Sequence uint64 `json:"sequence"`
	// Served is that of the commit in the newest serial then.
	Served uint64 `json:"served_sequence"`
	// Since is when it started, and Until the latest that it is to end.
	Since time.Time `json:"since"`
	Until time.Time `json:"until"`
	// Percent is the limit on loss that a serial would have reached, and Publisher the one
	// that had lost most. Both are zero for a hold that an operator asked for.
	Percent   float64 `json:"loss_percent,omitempty"`
	Publisher Handle  `json:"publisher,omitempty"`
	// Operator and Reason are those of the commit.
	Operator string `json:"operator"`
	Reason   string `json:"reason,omitempty"`
	// Release is nil while it lasts.
	Release *Release `json:"release,omitempty"`
}

// A Release is the end of a [Hold].
type Release struct {
	Time time.Time `json:"time"`
	// Cause is one word. docs/format.md lists those that pubgit uses.
	Cause string `json:"cause"`
	// Sequence is that of the last commit that may go out whatever it loses.
	Sequence uint64 `json:"sequence"`
}

// Lasts reports whether there is a hold, and it has not been released.
func (h *Hold) Lasts() bool { return h != nil && h.Release == nil }

// Hold returns the latest hold, which may have ended, or nil.
func (s *State) Hold() (*Hold, error) {
	file, err := s.lookupKind(false, s.root, holdFile)
	if file == nil {
		return nil, err
	}
	data, err := s.bytes(file)
	if isLost(err) {
		return nil, nil // nothing could ever end it
	}
	if err != nil {
		return nil, err
	}
	h := new(Hold)
	if err := json.Unmarshal(data, h); err != nil {
		return nil, fmt.Errorf("%s: %w", holdFile, err)
	}
	return h, nil
}

// StartHold commits a hold, and fills in its Sequence and Served. If one lasts already, a hold without
// a Percent takes its place and keeps its Since, and any other fails with [ErrNoChange].
func (j *Journal) StartHold(ctx context.Context, h Hold) (*Commit, error) {
	return j.submit(ctx, func(b *batch) (*Commit, error) {
		last := j.LastSerial()
		if last == nil {
			return nil, errors.New("there is no RRDP serial to stay at: the server makes the first when it starts")
		}
		earlier, err := b.head.Hold()
		if err != nil {
			return nil, err
		}
		if earlier.Lasts() && h.Percent > 0 {
			return nil, fmt.Errorf("%w: serials are held already", ErrNoChange)
		}
		if earlier.Lasts() {
			h.Since = earlier.Since
		}
		h.Sequence, h.Served, h.Release = b.head.commit.Sequence+1, last.Sequence, nil
		h.Operator, h.Reason = oneLine(h.Operator), oneLine(h.Reason)
		subject := fmt.Sprintf("Hold RRDP and rsync at serial %d, until %s at the latest", last.Number, h.Until.UTC().Format(time.RFC3339))
		return b.commitHold(h, &Commit{Action: actionHold, Subject: subject, Operator: h.Operator, Reason: h.Reason})
	})
}

// EndHold commits the release of the hold that lasts. It fails with [ErrNoChange] if there
// is none, or if that was started or extended after the commit that r names.
func (j *Journal) EndHold(ctx context.Context, r Release, by Attribution) (*Commit, error) {
	return j.submit(ctx, func(b *batch) (*Commit, error) {
		h, err := b.head.Hold()
		switch {
		case err != nil:
			return nil, err
		case !h.Lasts():
			return nil, fmt.Errorf("%w: nothing is held", ErrNoChange)
		case r.Sequence < h.Sequence:
			return nil, fmt.Errorf("%w: another hold was started meanwhile", ErrNoChange)
		case r.Sequence > b.head.commit.Sequence:
			return nil, fmt.Errorf("%w: there is no commit %d to release", ErrUnknownRevision, r.Sequence)
		}
		h.Release = &r
		subject := "Release the hold of " + h.Since.UTC().Format(time.RFC3339)
		return b.commitHold(*h, &Commit{Action: actionRelease, Subject: subject, Operator: by.Operator, Reason: by.Reason})
	})
}

// commitHold raises the format, because an older release would publish what is held.
func (b *batch) commitHold(h Hold, c *Commit) (*Commit, error) {
	data, err := json.MarshalIndent(h, "", "  ")
	if err != nil {
		return nil, err
	}
	d := b.newDraft()
	if err := errors.Join(d.putConfig(b.head.config, max(b.head.format, addressFormat)), d.put([]string{holdFile}, objstore.NewBlob(append(data, '\n')))); err != nil {
		return nil, err
	}
	c.Kind = KindHold
	return b.commit(d, c, nil)
}

// checkHold checks that a commit of [KindHold] does what its action says, and no more.
func checkHold(before, after *State) error {
	c := after.commit
	if len(c.Changes) > 0 || c.Publisher != "" || len(c.Affected) > 0 || !reflect.DeepEqual(before.config, after.config) {
		return errors.New("it does more to the repository than start or end a hold")
	}
	was, errBefore := before.Hold()
	now, errAfter := after.Hold()
	if err := errors.Join(errBefore, errAfter); err != nil {
		return err
	}
	starts := c.Action == actionHold && now.Lasts() && now.Sequence == c.Sequence
	ends := c.Action == actionRelease && was.Lasts() && now != nil && !now.Lasts() && now.Sequence == was.Sequence
	if after.format < addressFormat || (!starts && !ends) {
		return fmt.Errorf("its %s is not what the action %.40q leaves", holdFile, c.Action)
	}
	return nil
}
