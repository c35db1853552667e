package monitor

import (
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/disk/damage"
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("pubgit_"+name, help, labels, nil)
}

func seconds(t time.Time) float64 { return float64(t.Unix()) }

func flag(set bool) float64 {
	if set {
		return 1
	}
	return 0
}

var repositoryGauges = map[*prometheus.Desc]func(*status.Status) float64{
	describe("journal_commits", "Commits on the branch main."):                                                            func(s *status.Status) float64 { return float64(s.Commits) },
	describe("journal_oldest_timestamp_seconds", "Time of the oldest commit that is not archived."):                       func(s *status.Status) float64 { return seconds(s.OldestCommitTime) },
	describe("rrdp_serial", "The newest RRDP serial."):                                                                    func(s *status.Status) float64 { return float64(s.Serial) },
	describe("rrdp_lag_seconds", "Age of the oldest change that is not yet in a serial."):                                 func(s *status.Status) float64 { return s.LagSeconds },
	describe("mass_withdrawals", "Mass withdrawals of the past hour that nothing has made good."):                         func(s *status.Status) float64 { return float64(len(s.MassWithdrawals)) },
	describe("publishers", "Registered publishers."):                                                                      func(s *status.Status) float64 { return float64(s.Publishers) },
	describe("unverified_publishers", "Publishers whose requests all have a bad signature or signing time."):              func(s *status.Status) float64 { return float64(len(s.Unverified)) },
	describe("objects", "Published objects."):                                                                             func(s *status.Status) float64 { return float64(s.Objects) },
	describe("object_bytes", "Size of all published objects."):                                                            func(s *status.Status) float64 { return float64(s.Bytes) },
	describe("rrdp_snapshot_size_bytes", "Size of a snapshot of all published objects."):                                  func(s *status.Status) float64 { return float64(s.Validators.SnapshotBytes) },
	describe("unfit_objects", "Stored objects over which validators may drop the repository."):                            func(s *status.Status) float64 { return float64(s.Validators.UnfitCount) },
	describe("disk_free_bytes", "Free space on the data directory's file system."):                                        func(s *status.Status) float64 { return float64(s.DiskFreeBytes) },
	describe("disk_size_bytes", "Size of the data directory's file system."):                                              func(s *status.Status) float64 { return float64(s.DiskBytes) },
	describe("bpki_certificate_expiry_timestamp_seconds", "When the first of the server's trust anchors in use expires."): func(s *status.Status) float64 { return seconds(s.CertificateExpires) },
}

var (
	publisherObjects = describe("publisher_objects", "A publisher's objects.", "publisher")
	publisherBytes   = describe("publisher_bytes", "Size of a publisher's objects.", "publisher")
	publisherFrozen  = describe("publisher_frozen", "1 if a publisher is frozen.", "publisher")
	publisherFlagged = describe("publisher_flagged", "1 if a publisher's last query, or one of the last day, was flagged and not rolled back.", "publisher")
	publisherFailing = describe("publisher_failing", "1 if a publisher that is not frozen has had three or more of its own queries refused in a row.", "publisher")
	publisherContact = describe("publisher_last_contact_timestamp_seconds", "When a publisher was last heard from.", "publisher")
	publisherExpiry  = describe("publisher_manifest_expiry_timestamp_seconds", "When the first of a publisher's manifests expires.", "publisher")
)

// Describe implements [prometheus.Collector].
func (m *Monitor) Describe(out chan<- *prometheus.Desc) {
	describeObserver(out)
	describeDamage(out)
	describePublic(out)
	describeBPKI(out)
	describeWitnesses(out)
	describeHold(out)
	for desc := range repositoryGauges {
		out <- desc
	}
	for _, desc := range []*prometheus.Desc{publisherObjects, publisherBytes, publisherFrozen, publisherFlagged, publisherFailing, publisherContact, publisherExpiry} {
		out <- desc
	}
}

// Collect implements [prometheus.Collector].
func (m *Monitor) Collect(out chan<- prometheus.Metric) {
	s, err := m.Status()
	collectDamage(out, m.node.Journal.Store().Damage().Report())
	collectHeld(m.node.Journal, out)
	if errors.Is(err, damage.ErrDamaged) {
		return // to fail the scrape would hide the cause
	}
	if err != nil {
		out <- prometheus.NewInvalidMetric(publisherObjects, err)
		return
	}
	collectObserver(s, out)
	collectPublic(s.Public, out)
	collectBPKI(s, out)
	collectWitnesses(s, out)
	collectHold(s.Hold, out)
	for desc, value := range repositoryGauges {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value(s))
	}
	for _, p := range s.All {
		gauge := func(desc *prometheus.Desc, value float64) {
			out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, string(p.Handle))
		}
		gauge(publisherObjects, float64(p.Objects))
		gauge(publisherBytes, float64(p.Bytes))
		gauge(publisherFrozen, flag(p.Freeze != nil))
		gauge(publisherFlagged, flag(len(p.Flags) > 0))
		gauge(publisherFailing, flag(p.IsFailing()))
		if !p.LastContact.IsZero() {
			gauge(publisherContact, seconds(p.LastContact))
		}
		if !p.ManifestExpires.IsZero() {
			gauge(publisherExpiry, seconds(p.ManifestExpires))
		}
	}
}
