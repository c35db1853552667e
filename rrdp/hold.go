package rrdp

import (
	"context"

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
