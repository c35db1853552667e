package ops

import (
	"example.org/pubgit/internal/ops/address"
	"example.org/pubgit/internal/ops/archive"
	"example.org/pubgit/internal/ops/keys"
	"example.org/pubgit/internal/ops/observe"
	"example.org/pubgit/internal/ops/profile"
	"example.org/pubgit/internal/ops/publishers"
	"example.org/pubgit/internal/ops/rollback"
	"example.org/pubgit/internal/ops/scrub"
	"example.org/pubgit/internal/ops/withdraw"
)

// The table of operations. Any node can answer a read from its own copy, and only the
// node that writes can do a write.
//
// The names, and the JSON of the requests and results, are what a command sends to a
// server or a node of an earlier release. So they never change, and a new field of a
// request is left out unless it is used.
var (
	Status  = read("status", one(takeStatus))
	Profile = read("profile", one(profile.Take))
	Scrub   = read("repair", one(scrub.Now))
	CatchUp = read("catch-up", one(catchUp))

	Log        = read("history.log", emitLog)
	List       = read("history.list", emitList)
	ShowCommit = read("history.show", one(showCommit))
	ShowObject = read("history.object", one(showObject))
	Diff       = read("history.diff", one(diff))
	Cat        = read("history.bytes", one(objectBytes))
	Doubts     = read("history.doubts", one(doubts))

	ArchivedPart   = read("history.archived", one(archivedPart))
	PreviewArchive = write("archive.preview", one(archive.Plan))
	Archive        = write("archive.run", archive.Run)
	// Shrink changes only the disk of the node that it runs on.
	Shrink = read("archive.shrink", one(shrink))

	ListPublishers    = read("publisher-list", listPublishers)
	PublisherResponse = read("publisher-response", one(publishers.Response))
	AddPublisher      = write("publisher-add", one(publishers.Add))
	UpdatePublisher   = write("publisher-update", one(publishers.Update))
	FreezePublisher   = write("publisher-freeze", one(publishers.Freeze))
	RemovePublisher   = write("publisher-remove", one(publishers.Remove))

	// Refusals is what other nodes ask the writer.
	Refusals = write("refusals", one(refusalsSince))

	ShowKeys         = read("key-show", one(keys.Show))
	RotateJournalKey = write("key-rotate-journal", one(keys.RotateJournal))

	RenewBPKI        = write("bpki-renew", one(keys.RenewAnchor))
	RotateBPKI       = write("bpki-rotate", one(keys.RotateAnchor))
	RetireBPKI       = write("bpki-retire", one(keys.RetireAnchor))
	MovePublisher    = write("publisher-move", one(publishers.Move))
	SucceedPublisher = write("publisher-succeed", one(publishers.Succeed))
	ExchangeBPKI     = write("bpki-exchange", one(answerParcel))

	// A preview counts as a write, because a node that only follows may be behind,
	// and its plan would then be refused.
	PreviewRollback = write("rollback.preview", one(rollback.PlanOn))
	Rollback        = write("rollback.apply", one(rollback.Apply))
	ResetSession    = write("rrdp-reset", one(resetSession))
	ResetOrigin     = write("rrdp-reset-origin", one(resetOrigin))
	ImportRRDP      = write("import-rrdp", observe.Run)

	PreviewWithdrawal = write("withdraw.preview", one(withdraw.Preview))
	Withdraw          = write("withdraw.apply", one(withdraw.Apply))

	AddRsyncBase    = write("address-add-rsync", one(address.AddRsync))
	RemoveRsyncBase = write("address-remove-rsync", one(address.RemoveRsync))
	SetServiceBase  = write("address-set-service", one(address.SetService))

	// ShowHold is a preview too.
	ShowHold    = write("hold.show", one(showHold))
	StartHold   = write("hold.start", one(startHold))
	ReleaseHold = write("hold.release", one(releaseHold))
)

// served is the table as a server offers it.
var served = []operation{
	Status, Profile, Scrub, CatchUp,
	Log, List, ShowCommit, ShowObject, Diff, Cat, Doubts,
	ArchivedPart, PreviewArchive, Archive, Shrink,
	ListPublishers, PublisherResponse, AddPublisher, UpdatePublisher, FreezePublisher, RemovePublisher,
	Refusals,
	ShowKeys, RotateJournalKey,
	RenewBPKI, RotateBPKI, RetireBPKI, MovePublisher, SucceedPublisher, ExchangeBPKI,
	PreviewRollback, Rollback, ResetSession, ResetOrigin, ImportRRDP,
	PreviewWithdrawal, Withdraw,
	AddRsyncBase, RemoveRsyncBase, SetServiceBase,
	ShowHold, StartHold, ReleaseHold,
}
