package journal

import (
	"fmt"
	"slices"
)

// contentKinds can change what is published, or by whom. The other kinds, such as a key
// rotation, are the server's upkeep.
var contentKinds = []Kind{KindInit, KindQuery, KindPublisher, KindRollback, KindWithdrawal, KindImport, KindObserved}

// skipUpkeep returns c or, if c is upkeep, the last commit before it that is not. It goes
// no further back than the cut.
func (t trees) skipUpkeep(c *Commit) (_ *Commit, err error) {
	for !slices.Contains(contentKinds, c.Kind) && !slices.Contains(t.store.Roots(), c.ID) {
		c, err = t.readCommit(c.Parent)
		if err != nil {
			return nil, err
		}
	}
	return c, nil
}

// Observed returns the commit of the kind [KindObserved] that the journal's content is at,
// or nil if the journal is not a record of someone else's repository.
func (j *Journal) Observed() *Commit {
	c, err := j.skipUpkeep(j.Head().commit)
	if err != nil || c.Kind != KindObserved {
		return nil
	}
	return c
}

func (j *Journal) observedSerial(head *Commit, number uint64) (*Commit, error) {
	sequence, err := j.search(mainBranch, func(p position) (bool, error) {
		c, err := j.readCommit(p.id)
		if err != nil {
			return false, err
		}
		c, err = j.skipUpkeep(c)
		if err != nil {
			return false, err
		}
		return c.Source.Session != head.Source.Session || c.Source.Serial <= number, nil
	})
	if err != nil {
		return nil, err
	}
	c, err := j.CommitAt(sequence)
	if err != nil {
		return nil, err
	}
	c, err = j.skipUpkeep(c)
	if err != nil || (c.Source.Session == head.Source.Session && c.Source.Serial == number) {
		return c, err
	}
	return nil, fmt.Errorf("%w: serial %d was not observed in the current session", ErrUnknownRevision, number)
}
