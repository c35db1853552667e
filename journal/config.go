package journal

import (
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"

	"example.org/pubgit/internal/codec/pack"
	"example.org/pubgit/internal/codec/sshsig"
	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/objstore"
)

// The versions of the stored format. A repository starts at the first, and stays there
// until a commit that an older release could not read rightly.
const (
	firstFormat = 1
	// keysFormat has changes of keys, and checkpoints.
	keysFormat = 2
	// addressFormat has more addresses than the first three, holds, and an operator's withdrawals.
	addressFormat = 3
	newestFormat  = addressFormat
)

// ErrNewerFormat says that a later release of pubgit wrote the repository.
var ErrNewerFormat = errors.New("the repository has a newer format")

// Config is what a repository says of itself, in pubgit.json.
type Config struct {
	// RsyncBase contains every publisher's base, but for those in MoreRsyncBases.
	RsyncBase      Base
	MoreRsyncBases []Base
	// RRDPBase and ServiceBase are URLs that end in a slash.
	RRDPBase, ServiceBase string
	// NotificationName, if set, is a name that the notification has below RRDPBase besides
	// notification.xml, and the one that publishers are given.
	NotificationName string
	// FormerServiceBases came before ServiceBase, oldest first, and still answer.
	FormerServiceBases []string
	// Certificate is the server's current BPKI trust anchor, in DER.
	Certificate []byte
	// SigningKey signs the commits. [Create] sets it.
	SigningKey ed25519.PublicKey
	// Succession leads from the first signing key to SigningKey. [Create] clears it.
	Succession Succession
	// FormerAnchors came before Certificate, oldest first. [Create] clears them.
	FormerAnchors []Anchor
}

// SigningKeys returns every key that has signed commits, oldest first.
func (c Config) SigningKeys() []ed25519.PublicKey {
	return append(c.Succession.Retired(), c.SigningKey)
}

// CheckKey says why a private key is not the signing key, or returns nil if it is.
func (c Config) CheckKey(key ed25519.PrivateKey) error {
	public := key.Public().(ed25519.PublicKey)
	if c.Succession.hasRetired(public) {
		return fmt.Errorf("the signing key %s has been retired, and this journal needs %s", sshsig.Fingerprint(public), sshsig.Fingerprint(c.SigningKey))
	}
	if !c.SigningKey.Equal(public) {
		return fmt.Errorf("the signing key is not the one that this journal names: it is another repository's, or %w", damage.ErrDamaged)
	}
	return nil
}

// ReadConfig returns the configuration at a commit, without opening a journal.
func ReadConfig(store *objstore.Store, commit objstore.ID) (Config, error) {
	raw, err := store.ReadCommit(commit)
	if err != nil {
		return Config{}, err
	}
	tree, _, err := pack.CommitLinks(raw)
	if err != nil {
		return Config{}, err
	}
	s, err := emptyState(store).successor(&Commit{ID: commit}, &entry{key: "/", id: objstore.ID(tree)})
	if err != nil {
		return Config{}, err
	}
	return s.config, nil
}

type storedConfig struct {
	Format      int    `json:"format"`
	RsyncBase   string `json:"rsync_base"`
	RRDPBase    string `json:"rrdp_base"`
	ServiceBase string `json:"service_base"`
	Certificate []byte `json:"bpki_ta"`
	SigningKey  string `json:"signing_key"`

	Succession    Succession `json:"earlier_keys,omitempty"`
	FormerAnchors []Anchor   `json:"former_bpki,omitempty"`

	MoreRsyncBases     []Base   `json:"more_rsync_bases,omitempty"`
	NotificationName   string   `json:"notification,omitempty"`
	FormerServiceBases []string `json:"former_service_bases,omitempty"`
}

func (c Config) encode(format int) (objstore.Blob, error) {
	return jsonBlob(storedConfig{
		Format: format, RsyncBase: string(c.RsyncBase), RRDPBase: c.RRDPBase, ServiceBase: c.ServiceBase,
		Certificate: c.Certificate, SigningKey: sshsig.FormatKey(c.SigningKey), Succession: c.Succession, FormerAnchors: c.FormerAnchors,
		MoreRsyncBases: c.MoreRsyncBases, NotificationName: c.NotificationName, FormerServiceBases: c.FormerServiceBases,
	})
}

// putConfig rewrites pubgit.json. Raise the format in the same draft as the first change
// that an older release could not read rightly, and never lower it.
func (d *draft) putConfig(c Config, format int) error {
	blob, err := c.encode(format)
	if err != nil {
		return err
	}
	return d.put([]string{configFile}, blob)
}

func jsonBlob[T storedConfig | storedPublisher | storedSerial](v T) (objstore.Blob, error) {
	data, err := json.MarshalIndent(v, "", "  ")
	return objstore.NewBlob(append(data, '\n')), err
}

func decodeConfig(data []byte) (c Config, format int, err error) {
	// The version is read alone, because a later one may change any other field.
	var version struct{ Format int }
	if err := json.Unmarshal(data, &version); err != nil {
		return c, 0, err
	}
	if version.Format > newestFormat {
		return c, 0, fmt.Errorf("%w: it has format version %d, and this pubgit reads up to version %d; upgrade pubgit", ErrNewerFormat, version.Format, newestFormat)
	}
	var stored storedConfig
	if err := json.Unmarshal(data, &stored); err != nil {
		return c, 0, err
	}
	if stored.Format < firstFormat {
		return c, 0, errors.New("it has no format version")
	}
	c = Config{RRDPBase: stored.RRDPBase, ServiceBase: stored.ServiceBase, Certificate: stored.Certificate}
	if stored.Format > firstFormat && len(stored.Succession) > 0 {
		c.Succession = stored.Succession
	}
	if stored.Format > firstFormat && len(stored.FormerAnchors) > 0 {
		c.FormerAnchors = stored.FormerAnchors
	}
	c.RsyncBase, err = ParseBase(stored.RsyncBase)
	if err != nil {
		return c, 0, err
	}
	if stored.Format >= addressFormat {
		c.MoreRsyncBases, c.NotificationName, c.FormerServiceBases = stored.MoreRsyncBases, stored.NotificationName, stored.FormerServiceBases
	}
	if err := c.CheckAddresses(); err != nil {
		return c, 0, err
	}
	c.SigningKey, err = sshsig.ParseKey(stored.SigningKey)
	if err != nil {
		return c, 0, err
	}
	return c, stored.Format, c.Succession.check(c.SigningKey)
}
