package journal

import (
	"errors"
	"fmt"

	"example.org/pubgit/internal/text/phrase"
)

// More refusals of [Journal.Apply]. [Journal.Import] can return ErrTooManyDirectories too.
var (
	ErrTooManyDirectories = errors.New("too many directories")
	ErrSnapshotTooLarge   = errors.New("too large a part of the RRDP snapshot")
)

// A directory takes memory, a tree in git and a block in every rsync tree, so
// directories must stay in proportion to the objects, which are counted. Real
// repositories have under one for each object.
const (
	directoriesPerObject = 2
	spareDirectories     = 256
	// An import is many publishers' content, and one of them being odd should not
	// stop it.
	spareImportedDirectories = 1 << 16
	maxImportedDirectories   = 1_000_000
)

// directoriesFor returns how many directories a query may have for its objects.
// Zero means any number.
func (q *Query) directoriesFor(objects int64) int64 {
	if q.MaxDirectories == 0 {
		return 0
	}
	return min(q.MaxDirectories, directoriesPerObject*objects+spareDirectories)
}

func importedDirectoriesFor(objects int64) int64 {
	return min(maxImportedDirectories, directoriesPerObject*objects+spareImportedDirectories)
}

func tooManyDirectories(objects, limit int64) error {
	return fmt.Errorf("%w: with %s, the limit is %d", ErrTooManyDirectories, phrase.Count(objects, "object"), limit)
}

// checkQuota lets a publisher that is over its quota shrink, and reissue what it
// has: a manifest that could not be replaced would expire.
func (q *Query) checkQuota(before, after *State, p *Publisher) error {
	was, err := before.footprintBelow(p.Base)
	if err != nil {
		return err
	}
	now, err := after.footprintBelow(p.Base)
	if err != nil {
		return err
	}
	// These figures include nested publishers. Leaving them out takes longer, so try without first.
	if now.Directories <= was.Directories && q.checkGrowth(was, now) == nil {
		return nil
	}
	was, err = before.Footprint(p.Handle)
	if err != nil {
		return err
	}
	now, err = after.Footprint(p.Handle)
	if err != nil {
		return err
	}
	return q.checkGrowth(was, now)
}

func (q *Query) checkGrowth(was, now Footprint) error {
	passes := func(limit, was, now int64) bool { return limit > 0 && now > max(limit, was) }
	const text = "%w: the publisher would have %d, and its limit is %d"
	directories := q.directoriesFor(now.Objects)
	switch {
	case passes(q.Quota.Objects, was.Objects, now.Objects):
		return fmt.Errorf(text, ErrTooManyObjects, now.Objects, q.Quota.Objects)
	case passes(q.Quota.Bytes, was.Bytes, now.Bytes):
		return fmt.Errorf(text, ErrTooManyBytes, now.Bytes, q.Quota.Bytes)
	case passes(q.MaxSnapshotBytes, was.SnapshotBytes(), now.SnapshotBytes()):
		return fmt.Errorf(text, ErrSnapshotTooLarge, now.SnapshotBytes(), q.MaxSnapshotBytes)
	case passes(directories, was.Directories, now.Directories):
		return tooManyDirectories(now.Objects, directories)
	}
	return nil
}

// checkImportedDirectories keeps many small imports from adding up to what one
// may not bring.
func checkImportedDirectories(before, after *State) error {
	now, err := after.Footprint("")
	if err != nil {
		return err
	}
	limit := importedDirectoriesFor(now.Objects)
	if now.Directories <= limit {
		return nil
	}
	was, err := before.Footprint("")
	if err != nil {
		return err
	}
	if now.Directories > was.Directories {
		return tooManyDirectories(now.Objects, limit)
	}
	return nil
}
