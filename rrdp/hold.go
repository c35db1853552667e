package rrdp

import (
	"context"
	"errors"

	"example.org/pubgit/journal"
)

// cleared returns the newest state that a serial may publish. That is head, unless a
// [journal.Hold] lasts or [Options.Gate] says otherwise. isDue says that a serial would
// be made now.
func (w *Writer) cleared(ctx context.Context, last *journal.Serial, head *journal.State, isDue bool) (*journal.State, error) {
	if last == nil || last.Commit.IsZero() {
		return head, nil
	}
	hold, err := head.Hold()
	switch {
	case err != nil:
		return nil, err
	case w.opts.Gate != nil && (isDue || hold.Lasts()):
		return w.opts.Gate(ctx, last, head)
	case hold.Lasts():
		return head.Advance(last.Commit)
	}
	return head, nil
}

// isHeld reports whether serials are held. A step reports any error.
func (w *Writer) isHeld() bool {
	hold, _ := w.journal.Head().Hold()
	return hold.Lasts()
}

var errOvertaken = errors.New("a hold has started meanwhile")

// isOvertaken reports whether a hold has started while the files of a state were written, which
// can take many seconds. Its commit names the serial that validators keep.
func (w *Writer) isOvertaken(last *journal.Serial, state *journal.State) bool {
	hold, _ := w.journal.Head().Hold()
	c := state.Commit()
	return hold.Lasts() && hold.Sequence > c.Sequence && last != nil && !last.Commit.IsZero() && c.ID != last.Commit
}
