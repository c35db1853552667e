package backup

import (
	"archive/tar"
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"

	"github.com/alecthomas/kong"

	"example.org/pubgit/internal/audit/witness"
	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/disk/keyring"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/node/hold"
	"example.org/pubgit/internal/node/settings"
	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/internal/text/textenc"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
	"example.org/pubgit/rrdp"
)

// RestoreOptions adjust [Restore].
type RestoreOptions struct {
	// SkipAudit leaves out the check of each commit in history. The files' hashes
	// and every current object are checked all the same.
	SkipAudit bool
	// Progress, if set, is told of each stage that may take long.
	Progress func(stage string)
}

// Restored says what a restore did.
type Restored struct {
	Info
	Head *journal.Commit
	// Session is the new RRDP session.
	Session string
	// CheckpointKey has the new origin, which witnesses must register.
	CheckpointKey string
	// Hold is the latest, or nil.
	Hold *journal.Hold
	// KeptSettings says that the directory had settings of its own.
	KeptSettings bool
	// Disabled are the settings of a cluster that were commented out.
	Disabled []string
}

// Restore makes a repository in dir, which must not hold one, from a backup. The
// journal gets its name only when all is checked and the new RRDP session is
// recorded in it, so no crash can leave a journal that continues the old session.
func Restore(ctx context.Context, dir node.Dir, in io.Reader, opts RestoreOptions) (*Restored, error) {
	if opts.Progress == nil {
		opts.Progress = func(string) {}
	}
	r := &restorer{RestoreOptions: opts, ctx: ctx, dir: dir}
	if err := node.Build(dir, func(gitDir string) error { return r.fill(gitDir, in) }); err != nil {
		return nil, err
	}
	_ = dir.WriteRsyncdConf(r.config) // the server tries again, and says if it fails
	return &r.Restored, nil
}

type restorer struct {
	RestoreOptions
	Restored
	ctx    context.Context
	dir    node.Dir
	config journal.Config
}

func (r *restorer) fill(gitDir string, in io.Reader) error {
	// Inside the unfinished journal, this goes with it after a failure or a crash.
	stage := node.Dir(filepath.Join(gitDir, "stage"))
	if err := objstore.Create(gitDir); err != nil {
		return err
	}
	if err := durable.MkdirAll(stage.Keys(), 0o700); err != nil {
		return err
	}
	u := &unpacker{ctx: r.ctx, in: tar.NewReader(bufio.NewReader(in)), gitDir: gitDir, keysDir: stage.Keys()}
	if err := u.unpack(); err != nil {
		return err
	}
	r.Info = u.info
	keys, err := node.LoadKeys(stage.Keys())
	if err != nil {
		return err
	}
	signingKeys, err := keyring.Load(stage.Keys())
	if err != nil {
		return err
	}
	quiet := slog.New(slog.DiscardHandler)
	r.Progress("Reading the journal")
	j, err := journal.Open(r.ctx, gitDir, journal.Options{Options: objstore.Options{IndexDir: stage.Index(), Logger: quiet}, FindKey: signingKeys.Find, LogKey: keys.LogPublic()})
	if err != nil {
		return err
	}
	keys.Journal, err = node.FindSigningKey(signingKeys, j.Head().Config())
	if err != nil {
		return errors.Join(err, j.Close())
	}
	r.Head, r.config = j.Head().Commit(), j.Head().Config()
	if err := r.audit(j); err != nil {
		return errors.Join(err, j.Close())
	}
	if err := errors.Join(r.resetSession(j, stage.RRDP(), quiet), j.Close()); err != nil {
		return err
	}
	if err := errors.Join(durable.RemoveAll(string(stage)), durable.SyncDir(gitDir)); err != nil {
		return err
	}
	if err := r.restoreSettings(u.settings); err != nil {
		return err
	}
	// Keys without a journal stop the next attempt, so they come last.
	return keys.Save(r.dir.Keys())
}

func (r *restorer) audit(j *journal.Journal) error {
	if r.SkipAudit {
		return nil
	}
	r.Progress("Checking " + phrase.Count(r.Head.Sequence, "commit"))
	err := firstDamage(r.ctx, j.Store())
	if err != nil && r.ctx.Err() == nil {
		return fmt.Errorf("the backup is whole, but the history in it is not: %w\n--skip-audit restores it all the same", err)
	}
	return err
}

func firstDamage(ctx context.Context, store *objstore.Store) error {
	audit, err := journal.NewAudit(ctx, store, store.Heads())
	if err != nil {
		return err
	}
	for _, err := range audit.States() {
		if errors.Is(err, journal.ErrNotEndorsed) {
			continue // the backup has the newest key, so the replacement was the operator's
		}
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
	}
	for _, err := range audit.Serials() {
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

// resetSession records a new session (RFC 8182, section 3.3.2). Its snapshot
// reads every current object. The server makes the files again from the record.
func (r *restorer) resetSession(j *journal.Journal, scratch string, log *slog.Logger) error {
	r.Progress("Starting a new RRDP session")
	writer, err := rrdp.Open(j, scratch, rrdp.Options{Logger: log, SnapshotBytes: 1, Gate: hold.Postponer{Journal: j}.Gate})
	if err != nil {
		return fmt.Errorf("starting a new RRDP session: %w", err)
	}
	if err := writer.ResetOrigin(r.ctx); err != nil {
		return fmt.Errorf("starting a new RRDP session: %w", err)
	}
	last := j.LastSerial()
	r.Session, r.CheckpointKey = last.Session, witness.VerifierKey(j.Head().Config().Origin(last), last.LogKey())
	r.Hold, err = j.Head().Hold()
	return err
}

func (r *restorer) restoreSettings(text []byte) error {
	path := settings.Path(string(r.dir))
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) || text == nil {
		r.KeptSettings = err == nil
		return nil
	}
	text, r.Disabled = withoutCluster(text)
	return durable.WriteFile(path, text, 0o644)
}

// withoutCluster comments out the settings of a cluster. A restored repository
// is on its own, and must not write over what the cluster gives its CDN.
func withoutCluster(original []byte) (text []byte, disabled []string) {
	text, err := textenc.Decode(original)
	if err != nil {
		return original, nil // no server will start on it
	}
	for _, f := range kong.Must(new(settings.Settings)).Model.Flags {
		key := regexp.MustCompile(`(?m)^[ \t]*["']?` + regexp.QuoteMeta(f.Name) + `["']?[ \t]*=`)
		if f.Tag.Group == "Cluster" && key.Match(text) {
			text, disabled = key.ReplaceAll(text, []byte("#$0")), append(disabled, f.Name)
		}
	}
	if disabled == nil {
		return original, nil
	}
	return text, disabled
}
