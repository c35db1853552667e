package loss

import "time"

// maxItems bounds the memory of one publisher's account. It is more than any registry
// has. Further items are not counted.
const maxItems = 1 << 20

// An account is what one publisher has, and what it has lost within the [Window].
type account struct {
	// has counts the files that have each item.
	has  map[item]int32
	lost map[item]absence
	tally
	// oldest is the earliest time in lost, or before it.
	oldest int64
}

// An absence is a lost item.
type absence struct {
	// since is in Unix seconds, rounded up to the minute so that expiry is seldom due.
	since int64
	// file says that the item stands for a lost object. Of a ROA's payloads, one does.
	file bool
}

func amountOf(i item, file bool) (a Amount) {
	if i.isPayload() {
		a.Payloads = 1
	}
	if file {
		a.Objects = 1
	}
	return a
}

func wholeMinute(seconds int64) int64 { return (seconds + 59) / 60 * 60 }

func newAccount() *account { return &account{has: map[item]int32{}, lost: map[item]absence{}} }

// taken returns the items that an edit would leave in no file, and for each whether it stands
// for a lost object.
func (a *account) taken(e *edit) map[item]bool {
	taken := map[item]bool{}
	for i, more := range e.items {
		if a.has[i] > 0 && a.has[i]+more <= 0 {
			taken[i] = !i.isPayload()
		}
	}
	for _, items := range e.withdrawn {
		for _, i := range items {
			if _, gone := taken[i]; gone {
				taken[i] = true
				break
			}
		}
	}
	return taken
}

// after returns the tally that a publisher's edit would leave, and what the edit itself takes.
func (a *account) after(e *edit) (t tally, takes Amount) {
	t = a.tally
	t.present.Objects += e.files
	for i, file := range a.taken(e) {
		takes = takes.plus(amountOf(i, file))
	}
	t.present.Payloads -= takes.Payloads
	t.missing = t.missing.plus(takes)
	for i, more := range e.items {
		if more <= 0 || a.has[i] > 0 {
			continue
		}
		t.present = t.present.plus(amountOf(i, false))
		if was, ok := a.lost[i]; ok {
			t.missing = t.missing.minus(amountOf(i, was.file))
		}
	}
	return t, takes
}

// apply makes an edit. What it takes Amounts as lost at the given time, unless that is zero.
func (a *account) apply(e *edit, at time.Time) {
	a.present.Objects += e.files
	for i, file := range a.taken(e) {
		delete(a.has, i)
		a.present = a.present.minus(amountOf(i, false))
		if !at.IsZero() {
			a.lose(i, absence{wholeMinute(at.Unix()), file})
		}
	}
	for i, more := range e.items {
		if a.has[i] > 0 {
			a.has[i] += more
		} else if more > 0 {
			a.gain(i, more)
		}
	}
}

// addFile is apply for one new file.
func (a *account) addFile(items []item) {
	a.present.Objects++
	for _, i := range items {
		if a.has[i] > 0 {
			a.has[i]++
		} else {
			a.gain(i, 1)
		}
	}
}

func (a *account) lose(i item, gone absence) {
	if len(a.lost) >= maxItems {
		return
	}
	if len(a.lost) == 0 {
		a.oldest = gone.since
	}
	a.lost[i] = gone
	a.missing = a.missing.plus(amountOf(i, gone.file))
}

func (a *account) gain(i item, files int32) {
	a.forget(i)
	if len(a.has) < maxItems {
		a.has[i] = files
		a.present = a.present.plus(amountOf(i, false))
	}
}

func (a *account) forget(i item) {
	if was, ok := a.lost[i]; ok {
		delete(a.lost, i)
		a.missing = a.missing.minus(amountOf(i, was.file))
	}
}

// expire forgets what was lost before a whole minute, in Unix seconds.
func (a *account) expire(before int64) {
	if a.oldest >= before {
		return
	}
	a.oldest = before
	for i, was := range a.lost {
		if was.since < before {
			a.forget(i)
		}
	}
}

// inherit takes over the losses of the publisher's former account that are still losses.
func (a *account) inherit(former *account) {
	for i, was := range former.lost {
		if a.has[i] == 0 {
			a.lose(i, was)
		}
	}
	a.oldest = former.oldest
}
