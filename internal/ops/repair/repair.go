// Package repair is "pubgit repair". It mends what keeps a node from opening, has
// package scrub check the rest, and verifies the history.
package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"example.org/pubgit/internal/audit/verify"
	"example.org/pubgit/internal/cluster"
	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/node/anchors"
	"example.org/pubgit/internal/node/settings"
	"example.org/pubgit/internal/ops"
	"example.org/pubgit/internal/ops/scrub"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A Result says what a repair did, and what it could not.
type Result struct {
	// Mended has the last of the MendedCount things that were mended.
	Mended      []damage.Finding `json:"mended"`
	MendedCount int              `json:"mended_count"`
	Unmended    []damage.Finding `json:"unmended"`
}

// add takes in a ledger's report, less the first skip things that it mended. What
// an earlier step left stays unmended unless this one has mended it.
func (r *Result) add(report damage.Report, skip int) {
	count := report.Mended - skip
	mended := report.Recent[max(0, len(report.Recent)-count):]
	r.Mended, r.MendedCount = append(r.Mended, mended...), r.MendedCount+count
	r.Unmended = slices.DeleteFunc(r.Unmended, func(old damage.Finding) bool {
		return slices.ContainsFunc(slices.Concat(mended, report.Unmended), func(f damage.Finding) bool { return f.Kind == old.Kind && f.Name == old.Name })
	})
	r.Unmended = append(r.Unmended, report.Unmended...)
}

// Preview returns the damage in what cannot be made again: the journal, the keys
// and the settings. It changes nothing, and works beside a server.
func Preview(ctx context.Context, dir node.Dir) ([]damage.Finding, error) {
	if err := cmp.Or(dir.Check(), dir.CheckAccess()); err != nil {
		return nil, err
	}
	ledger := damage.NewLedger(quiet)
	checkSettings(dir, ledger)
	packs, _ := filepath.Glob(filepath.Join(dir.Journal(), "objects", "pack", "pack-*.pack"))
	for _, path := range packs {
		if index := strings.TrimSuffix(path, ".pack") + ".idx"; !exists(index) && exists(path) {
			ledger.Found(damage.PackIndex, index, "it is missing")
		}
	}
	found, err := previewJournal(ctx, dir, ledger)
	if ctx.Err() != nil || errors.Is(err, journal.ErrNewerFormat) {
		return nil, errors.Join(err, ctx.Err())
	}
	if err != nil && len(found) == 0 {
		ledger.Found(damage.File, dir.Journal(), withoutAdvice(err))
	}
	return append(found, ledger.Report().Unmended...), nil
}

// withoutAdvice keeps repair from telling its user to run repair.
func withoutAdvice(err error) string {
	return strings.ReplaceAll(err.Error(), damage.ErrDamaged.Error(), "damaged on disk")
}

func previewJournal(ctx context.Context, dir node.Dir, ledger *damage.Ledger) ([]damage.Finding, error) {
	options := objstore.Options{ReadOnly: true, Logger: quiet}
	store, err := objstore.Open(ctx, dir.Journal(), options)
	if err != nil {
		return nil, err
	}
	defer store.Close()
	if store.Heads()["rrdp"].IsZero() && exists(filepath.Join(dir.RRDP(), "notification.xml")) {
		ledger.Found(damage.File, filepath.Join(dir.Journal(), "refs", "heads", "rrdp"), "it is missing")
	}
	err = store.Scrub(ctx, nil, scrub.Unpaced(ctx))
	found := store.Damage().Report().Unmended
	if err != nil {
		return found, err
	}
	j, err := journal.Open(ctx, dir.Journal(), journal.Options{Options: options})
	if err != nil {
		return found, err
	}
	if needsKeys(dir) {
		dir.CheckKeys(j.Head().Config(), ledger)
	}
	return found, j.Close()
}

func needsKeys(dir node.Dir) bool {
	member, _ := cluster.ReadMembership(dir.Journal()) // opening the node reports a failure
	return member == nil || !member.Replica || exists(dir.Keys())
}

// Run mends a data directory, through its server if one is running. from is a
// backup, a clone or another data directory, or "". progress is told of each stage.
//
// Every step replaces a whole file, or adds a pack, and none moves a branch to
// another commit than it had. So a repair that is cut short can simply be run again.
func Run(ctx context.Context, dir node.Dir, from string, progress func(stage string)) (_ *Result, err error) {
	if err := cmp.Or(dir.Check(), dir.CheckAccess()); err != nil {
		return nil, err
	}
	source, err := openSource(ctx, dir, from)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, source.close()) }()
	r := &repairer{Result: Result{Mended: []damage.Finding{}, Unmended: []damage.Finding{}}, dir: dir, source: source, ledger: damage.NewLedger(quiet)}
	failure := r.run(ctx, progress)
	isNoDamage := errors.Is(failure, objstore.ErrLocked) || errors.Is(failure, journal.ErrNewerFormat) || errors.Is(failure, ops.ErrOtherVersion)
	if ctx.Err() != nil || isNoDamage {
		return nil, errors.Join(failure, ctx.Err())
	}
	if failure != nil {
		r.ledger.Found(damage.File, string(dir), "the repair ended early: "+withoutAdvice(failure))
	}
	r.add(r.ledger.Report(), 0)
	return &r.Result, nil
}

type repairer struct {
	Result
	dir    node.Dir
	source *source
	// ledger has what is found outside a store.
	ledger *damage.Ledger
}

func (r *repairer) run(ctx context.Context, progress func(string)) error {
	if err := mendSettings(r.dir, r.ledger); err != nil {
		return err
	}
	if !ops.Running(ctx, r.dir) {
		progress("Mending the journal and the keys")
		if err := scrub.WithStore(ctx, r.source.gitDir, func(from *objstore.Store) error { return r.mendStore(ctx, from) }); err != nil {
			return err
		}
		if err := r.mendKeys(ctx); err != nil {
			return err
		}
	}
	progress("Checking every file")
	scrubbed, err := ops.Scrub.Call(ctx, r.dir, scrub.Request{From: r.source.gitDir})
	if err != nil {
		return err
	}
	// The node has looked again for every lost object.
	r.Unmended = slices.DeleteFunc(r.Unmended, func(f damage.Finding) bool { return f.Kind == damage.Object })
	r.add(scrubbed.Report, scrubbed.MendedBefore)
	if scrubbed.Failure != "" {
		return errors.New(scrubbed.Failure)
	}
	if len(r.Unmended) > 0 {
		return nil
	}
	progress("Verifying the history")
	return r.verify(ctx)
}

// mendStore works below the journal, which damage may keep from opening.
func (r *repairer) mendStore(ctx context.Context, from *objstore.Store) error {
	options := objstore.Options{Logger: quiet, Mending: &objstore.Mending{FindCopies: r.dir.Copies(quiet).Find}}
	// In a cluster, only the bucket knows which commits were acknowledged.
	if member, err := cluster.ReadMembership(r.dir.Journal()); err == nil && member == nil {
		options.Mending.FindHead = headFinder{r.dir, from}.find
	}
	store, err := objstore.Open(ctx, r.dir.Journal(), options)
	if err != nil {
		return err
	}
	err = errors.Join(store.Scrub(ctx, from, scrub.Unpaced(ctx)), store.Close())
	report := store.Damage().Report()
	r.add(report, 0)
	if report.MendedByKind[damage.Object] > 0 {
		// The index may have skipped an object that was lost and is now back, so it is made
		// again.
		return errors.Join(err, durable.RemoveAll(filepath.Join(r.dir.Index(), "sha256.db")))
	}
	return err
}

func (r *repairer) mendKeys(ctx context.Context) error {
	options := objstore.Options{IndexDir: r.dir.Index(), Logger: quiet, Mending: &objstore.Mending{FindCopies: r.dir.Copies(quiet).Find}}
	j, err := journal.Open(ctx, r.dir.Journal(), journal.Options{Options: options})
	if err != nil {
		// A cluster's bucket may yet have what is missing, and opening the node will tell.
		return nil
	}
	if needsKeys(r.dir) {
		err = r.dir.MendKeys(j.Head().Config(), r.keyCopies(ctx, j.Head().Config()), r.ledger)
	}
	err = errors.Join(err, j.Close())
	r.add(j.Store().Damage().Report(), 0)
	return err
}

// keyCopies adds to the source's keys the files of those that are in a token. The agent
// is the last resort, and only for a file that is gone: it may have loaded a private key
// from that very file, and a public half must not take the place of what can be mended.
func (r *repairer) keyCopies(ctx context.Context, config journal.Config) map[string][]byte {
	gone := slices.DeleteFunc(anchors.Files(r.source.keys).Lacking(config), func(name string) bool {
		return exists(filepath.Join(r.dir.Keys(), name))
	})
	s, _ := settings.Load(string(r.dir)) // opening the node reports a failure
	copies := maps.Clone(r.source.keys)
	maps.Copy(copies, anchors.FilesFromAgent(ctx, anchors.AgentAt(s.SSHAgent), config, gone))
	return copies
}

// verify finds what no checksum shows, such as a branch that lacks its last commits.
func (r *repairer) verify(ctx context.Context) error {
	report, err := verify.Run(ctx, r.dir.Journal(), verify.Options{Grace: time.Hour, Own: true, TrustNewestKey: true})
	if err != nil {
		return err
	}
	for _, d := range report.Damage {
		r.Unmended = append(r.Unmended, damage.Finding{Kind: damage.Object, Name: d.Commit.String(), Problem: "verify says: " + d.Cause})
	}
	return nil
}

func checkSettings(dir node.Dir, ledger *damage.Ledger) {
	path := settings.Path(string(dir))
	if _, err := settings.Load(string(dir)); err != nil {
		ledger.Found(damage.File, path, fmt.Sprintf("edit it: %v", err))
	} else if scrub.IsOneBitFrom(path, settings.Template()) {
		ledger.Found(damage.File, path, "it has a flipped bit")
	}
}

func mendSettings(dir node.Dir, ledger *damage.Ledger) error {
	if err := scrub.RestoreIfFlipped(settings.Path(string(dir)), settings.Template(), ledger); err != nil {
		return err
	}
	checkSettings(dir, ledger)
	return nil
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
