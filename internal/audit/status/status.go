// Package status describes how a repository is doing and what needs attention. The
// command line and the web pages both show it; package monitor fills it in.
package status

import (
	"time"

	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/rpki/loss"
	"example.org/pubgit/internal/validators/compat"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A Status is a repository at one moment.
type Status struct {
	Time    time.Time `json:"time"`
	Serving bool      `json:"serving"`
	// These are the three addresses of [journal.Config].
	ServiceBase string       `json:"service_base"`
	RRDPBase    string       `json:"rrdp_base"`
	RsyncBase   journal.Base `json:"rsync_base"`
	// These say more of them.
	NotificationURL    string         `json:"notification_url"`
	MoreRsyncBases     []journal.Base `json:"more_rsync_bases,omitempty"`
	FormerServiceBases []string       `json:"former_service_bases,omitempty"`
	// Cluster is nil unless the repository is in a bucket.
	Cluster *Cluster `json:"cluster,omitempty"`
	// Observer is nil unless the journal records another server's repository.
	Observer *Observer `json:"observer,omitempty"`
	// Witnessing is nil unless a server runs with a witness policy.
	Witnessing *Witnessing `json:"witnessing,omitempty"`

	Commit     objstore.ID `json:"commit"`
	Commits    uint64      `json:"commits"`
	CommitTime time.Time   `json:"commit_time"`
	// OldestCommitTime is that of the first commit after Archived, which is nil if nothing is.
	OldestCommitTime time.Time    `json:"oldest_commit_time,omitzero"`
	Archived         *journal.Cut `json:"archived,omitempty"`

	// Session is empty before the first serial.
	Session    string    `json:"session,omitempty"`
	Serial     uint64    `json:"serial"`
	SerialTime time.Time `json:"serial_time,omitzero"`
	// LagSeconds is the age of the oldest change that is not yet in a serial.
	LagSeconds float64 `json:"lag_seconds"`
	// Hold is nil unless one keeps such changes from validators.
	Hold *Hold `json:"hold,omitempty"`
	// Public is nil unless a running server checks its own public URL.
	Public *Public `json:"public,omitempty"`

	Publishers int   `json:"publishers"`
	Objects    int64 `json:"objects"`
	Bytes      int64 `json:"bytes"`

	// Validators is what endangers the whole repository with them.
	Validators compat.Report `json:"validators"`

	// Damage is what this process has found on disk, and what is still lost.
	Damage damage.Report `json:"damage"`
	// Withheld are the lost objects that the newest serial leaves out.
	Withheld []journal.URI `json:"withheld"`

	// MassWithdrawals are those of the past hour that nothing has made good.
	MassWithdrawals []loss.Withdrawal `json:"mass_withdrawals"`
	// CountingLosses says that they are not known yet, as just after a start.
	CountingLosses bool `json:"counting_losses,omitempty"`

	// Refused have had a query of their own refused in the past day, or are among Failing. For
	// Unproven, a request that anyone may have sent was refused in that time.
	Refused  []*Publisher `json:"refused"`
	Failing  []*Publisher `json:"failing"`
	Unproven []*Publisher `json:"unproven"`
	// Unverified are those for which [Refusals.IsUnverified] holds, by a request of the past half hour.
	Unverified []*Publisher `json:"unverified"`

	Frozen   []*Publisher `json:"frozen"`
	Flagged  []*Publisher `json:"flagged"`
	Silent   []*Publisher `json:"silent"`
	Expiring []*Publisher `json:"expiring"`
	// All is every publisher, by handle.
	All []*Publisher `json:"-"`

	// BPKI has the server's keys, and CertificateExpires is the earliest end of a
	// certificate that publishers are answered under or that new ones get.
	BPKI               []BPKIKey `json:"bpki"`
	CertificateExpires time.Time `json:"certificate_expires,omitzero"`
	DiskFreeBytes      uint64    `json:"disk_free_bytes"`
	DiskBytes          uint64    `json:"disk_bytes"`
}

// A Publisher is the health of one publisher.
type Publisher struct {
	Handle      journal.Handle  `json:"handle"`
	Objects     int64           `json:"objects"`
	Bytes       int64           `json:"bytes"`
	LastContact time.Time       `json:"last_contact,omitzero"`
	Freeze      *journal.Freeze `json:"freeze,omitempty"`
	// ManifestExpires is when the first of its manifests does.
	ManifestExpires time.Time `json:"manifest_expires,omitzero"`
	// Flags are those of FlaggedCommit, which is its last query or a recent one, and was not
	// rolled back.
	Flags         []journal.Flag `json:"flags,omitempty"`
	FlaggedCommit objstore.ID    `json:"flagged_commit,omitzero"`
	Refusals      *Refusals      `json:"refusals,omitempty"`
}
