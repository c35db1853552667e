// Package backup writes a data directory to one file, and makes one from it.
//
// A backup is a tar archive that stock tools can check and read:
//
//	pubgit-backup/backup.json    the format version, first
//	pubgit-backup/pubgit.toml    the settings, if there are any
//	pubgit-backup/keys/          the private keys
//	pubgit-backup/history.git/   the journal, as a bare repository
//	pubgit-backup/SHA256SUMS     the hash of each file before it, last
//
// Packs are copied as they are, with their indexes, so that neither side holds
// or rebuilds anything that grows with the journal. The repository is not called
// journal.git, so that nobody serves it without the new session of a restore.
package backup

import (
	"archive/tar"
	"bytes"
	"context"
	"crypto/sha1"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"time"

	"example.org/pubgit/internal/cluster"
	"example.org/pubgit/internal/codec/sshsig"
	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/disk/keyring"
	"example.org/pubgit/internal/disk/paths"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/node/settings"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// formatVersion is that of the archive. The journal inside has its own.
const formatVersion = 1

// The names in the archive. All but top are relative to it.
const (
	top          = "pubgit-backup/"
	infoFile     = "backup.json"
	settingsFile = "pubgit.toml"
	keysDir      = "keys/"
	gitDir       = "history.git/"
	sumsFile     = "SHA256SUMS"
)

// These match the files that are copied, below keysDir and below gitDir.
var (
	keyName    = regexp.MustCompile(`^([a-z0-9-]+\.key|bpki-ee-[0-9a-f]+\.pem)$`)
	objectName = regexp.MustCompile(`^objects/(pack/pack-[0-9a-f]{40}\.(pack|idx)|[0-9a-f]{2}/[0-9a-f]{38})$`)
)

var branches = []string{"main", "rrdp"}

// Info describes a backup.
type Info struct {
	Format int       `json:"format"`
	Time   time.Time `json:"time"`
	// Commit is the newest on the branch main.
	Commit objstore.ID `json:"commit"`
	// Store is the bucket that the node was a cache of, if any.
	Store string `json:"store,omitempty"`
	// Doubt says why the node could not be brought up to date with Store. The backup
	// may then lack queries that the cluster had acknowledged.
	Doubt string `json:"may_be_incomplete,omitempty"`
	// LackingKeys are the files of BPKI keys in use that the node did not have.
	LackingKeys []string `json:"lacking_keys,omitempty"`
}

// WriteFile writes a backup to a file that only its owner can read. An earlier
// backup there stays until the new one is whole and durable.
func WriteFile(ctx context.Context, dir node.Dir, name string, now time.Time) (*Info, error) {
	if _, err := os.Stat(name); err == nil && dir.HasLostObjects() {
		return nil, fmt.Errorf("%s may have objects that the journal has lost, so it is not replaced: run \"pubgit repair --from %s\", or back up under a new name", name, name)
	}
	if target, err := filepath.EvalSymlinks(name); err == nil {
		name = target
	}
	if err := paths.Local(name); err != nil {
		return nil, fmt.Errorf("%w; give - and pipe the backup to a program that uploads it", err)
	}
	if err := paths.Folder(filepath.Dir(name)); err != nil {
		return nil, fmt.Errorf("cannot write %s: %w", name, err)
	}
	if err := checkReplaceable(name); err != nil {
		return nil, err
	}
	f, err := durable.CreateTemp(filepath.Dir(name), 0o600)
	if refusal, ok := errors.AsType[*fs.PathError](err); ok {
		refusal.Op, refusal.Path = "cannot write in", filepath.Dir(name) // the temporary name would say nothing
	}
	if err != nil {
		return nil, err
	}
	info, err := Write(ctx, dir, f, now)
	if err != nil {
		f.Discard()
		return nil, err
	}
	return info, f.Commit(name)
}

func checkReplaceable(name string) error {
	stat, err := os.Lstat(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if stat.IsDir() {
		return fmt.Errorf("%s is a folder: name a file, such as %s", name, filepath.Join(name, "pubgit.tar"))
	}
	if !stat.Mode().IsRegular() {
		return fmt.Errorf("%s is not a plain file: name one, or - for standard output", name)
	}
	f, err := os.Open(name)
	if err != nil {
		return err
	}
	defer f.Close()
	if first, err := tar.NewReader(f).Next(); stat.Size() > 0 && (err != nil || first.Name != top) {
		return fmt.Errorf("%s exists and is not a pubgit backup, so it is not replaced", name)
	}
	return nil
}

// Write streams a backup of all that was acknowledged before the call, unless
// [Info.Doubt] says otherwise. It takes no lock, and changes nothing in dir.
func Write(ctx context.Context, dir node.Dir, out io.Writer, now time.Time) (*Info, error) {
	if err := dir.Check(); err != nil {
		return nil, err
	}
	member, err := dir.Membership()
	if err != nil {
		return nil, err
	}
	if err := checkKeys(dir, member); err != nil {
		return nil, err
	}
	info := &Info{Format: formatVersion, Time: now.UTC().Truncate(time.Second)}
	var repository *heldRepository
	if member == nil {
		repository, err = holdRepository(ctx, dir.Journal())
	} else {
		info.Store = member.Store.String()
		repository, info.Doubt, err = holdCurrent(ctx, dir, *member)
	}
	if err != nil {
		return nil, err
	}
	defer repository.release()
	info.Commit = repository.heads["main"]
	small, err := smallFiles(dir, repository.heads)
	if err != nil {
		return nil, err
	}
	info.LackingKeys, err = checkAnchors(ctx, dir, info.Commit, small)
	if err != nil {
		return nil, err
	}
	if err := checkSigningKey(ctx, dir, small, info.Commit); err != nil {
		return nil, err
	}
	if len(repository.shallow) > 0 {
		small[gitDir+shallowFile] = repository.shallow
	}
	a := &archive{ctx: ctx, out: tar.NewWriter(out), time: info.Time}
	return info, a.write(info, small, repository.files)
}

// checkKeys refuses a backup that could not be restored for lack of the keys.
func checkKeys(dir node.Dir, member *cluster.Membership) error {
	if _, err := os.Lstat(dir.Keys()); member != nil && member.Replica && errors.Is(err, fs.ErrNotExist) {
		return errors.New("this node is a replica and has no keys: back up one that has")
	}
	_, err := node.LoadKeys(dir.Keys())
	return err
}

// checkSigningKey refuses a backup whose keys are not of the same moment as its branches.
func checkSigningKey(ctx context.Context, dir node.Dir, small map[string][]byte, head objstore.ID) error {
	store, err := objstore.Open(ctx, dir.Journal(), objstore.Options{ReadOnly: true})
	if err != nil {
		return err
	}
	defer store.Close()
	config, err := journal.ReadConfig(store, head)
	if err != nil {
		return nil // it came from the bucket, or is unreadable and still worth a backup
	}
	for _, name := range []string{keyring.File, keyring.StagedFile} {
		if key, err := keyring.Decode(small[keysDir+name]); err == nil && config.CheckKey(key) == nil {
			return nil
		}
	}
	return fmt.Errorf("the keys in %s are not this repository's, or lack its signing key %s: if that has just been rotated, try again, or back up the node that writes", dir.Keys(), sshsig.Fingerprint(config.SigningKey))
}

// smallFiles returns all but the objects, by name in the archive.
func smallFiles(dir node.Dir, heads objstore.Heads) (map[string][]byte, error) {
	files := map[string][]byte{gitDir + "HEAD": []byte("ref: refs/heads/main\n")}
	for _, branch := range branches {
		if id, ok := heads[branch]; ok {
			files[gitDir+"refs/heads/"+branch] = []byte(id.String() + "\n")
		}
	}
	if text, err := os.ReadFile(settings.Path(string(dir))); err == nil {
		files[settingsFile] = text
	} else if !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	keys, err := os.ReadDir(dir.Keys())
	if err != nil {
		return nil, err
	}
	for _, key := range keys {
		if !keyName.MatchString(key.Name()) {
			continue
		}
		text, err := os.ReadFile(filepath.Join(dir.Keys(), key.Name()))
		if errors.Is(err, fs.ErrNotExist) {
			continue // a rotation has just finished with it
		}
		if err != nil {
			return nil, err
		}
		files[keysDir+key.Name()] = text
	}
	return files, nil
}

// An archive is a backup being written.
type archive struct {
	ctx  context.Context
	out  *tar.Writer
	time time.Time
	sums bytes.Buffer
}

func (a *archive) write(info *Info, small map[string][]byte, objects map[string]*os.File) error {
	text, err := json.MarshalIndent(info, "", "  ")
	if err != nil {
		return err
	}
	if err := a.out.WriteHeader(&tar.Header{Typeflag: tar.TypeDir, Name: top, Mode: 0o700, ModTime: a.time}); err != nil {
		return err
	}
	if err := a.addBytes(infoFile, append(text, '\n')); err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(small)) {
		if err := a.addBytes(name, small[name]); err != nil {
			return err
		}
	}
	for _, name := range slices.Sorted(maps.Keys(objects)) {
		if err := a.addObjects(name, objects[name]); err != nil {
			return err
		}
	}
	if err := a.addBytes(sumsFile, bytes.Clone(a.sums.Bytes())); err != nil {
		return err
	}
	return a.out.Close()
}

func (a *archive) addBytes(name string, data []byte) error {
	return a.add(name, int64(len(data)), bytes.NewReader(data))
}

func (a *archive) add(name string, size int64, content io.Reader) error {
	if err := a.out.WriteHeader(&tar.Header{Name: top + name, Size: size, Mode: 0o600, ModTime: a.time}); err != nil {
		return err
	}
	return copyAndSum(a.ctx, a.out, content, name, &a.sums)
}

// addObjects also checks the SHA-1 that ends a pack or an index. Otherwise the
// archive's own hashes would vouch for what a bad disk has done.
func (a *archive) addObjects(name string, f *os.File) error {
	stat, err := f.Stat()
	if err != nil {
		return err
	}
	if path.Ext(name) == "" {
		return a.add(gitDir+name, stat.Size(), f)
	}
	sum, trailer := sha1.New(), new(bytes.Buffer)
	content := io.MultiReader(io.TeeReader(io.LimitReader(f, stat.Size()-sha1.Size), sum), io.TeeReader(f, trailer))
	if err := a.add(gitDir+name, stat.Size(), content); err != nil {
		return err
	}
	if !bytes.Equal(sum.Sum(nil), trailer.Bytes()) {
		return fmt.Errorf(`%s is damaged: keep your earlier backups, and run "pubgit verify"`, f.Name())
	}
	return nil
}

// copyAndSum copies a file, and adds its line to sums as sha256sum would.
func copyAndSum(ctx context.Context, to io.Writer, from io.Reader, name string, sums io.Writer) error {
	sum, buffer := sha256.New(), make([]byte, 256<<10)
	for {
		n, err := io.CopyBuffer(io.MultiWriter(to, sum), io.LimitReader(from, 4<<20), buffer)
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		if n == 0 {
			_, err = fmt.Fprintf(sums, "%x  %s\n", sum.Sum(nil), name)
			return err
		}
	}
}
