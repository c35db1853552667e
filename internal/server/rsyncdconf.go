package server

import (
	"context"
	"slices"
)

// keepRsyncdConf writes rsyncd.conf now, and again whenever the rsync bases change, which
// may be another node's doing.
func (s *server) keepRsyncdConf() {
	config := s.Journal.Head().Config()
	write := func() {
		if err := s.Dir.WriteRsyncdConf(config); err != nil {
			s.Log.Warn("rsyncd.conf is not up to date", "error", err)
		}
	}
	write()
	s.background(func(ctx context.Context) {
		for ctx.Err() == nil {
			changed := s.Journal.Changed()
			if now := s.Journal.Head().Config(); !slices.Equal(now.MoreRsyncBases, config.MoreRsyncBases) {
				config = now
				write()
			}
			select {
			case <-changed:
			case <-ctx.Done():
			}
		}
	})
}
