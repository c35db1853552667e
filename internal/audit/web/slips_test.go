package web_test

import "testing"

func TestSlipsAreNamed(t *testing.T) {
	s := newIncident(t)
	day := s.wipe.Time.Format("2006-01-02")
	s.want("/commits?since="+day+"&until="+day, 200, short(s.wipe))
	s.want("/commits?hash="+s.wipe.Changes[0].OldHash.String()[:12], 200, short(s.wipe), "!Add publisher")
	s.want("/commits?publisher=NORTH", 200, `did you mean "north"?`)
	s.want("/publishers/nroth", 404, `did you mean "north"?`)
	s.want("/search?q=2999-01-01+12:00", 200, "is in the future: it has no zone, so it was read as UTC")
}
