package node

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"

	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/disk/keyring"
	"example.org/pubgit/internal/disk/paths"
	"example.org/pubgit/internal/node/anchors"
)

// The files in the keys folder, each a PKCS #8 key in PEM. Package anchors has others.
const (
	journalKeyFile = keyring.File
	replyKeyFile   = "bpki-ee.key"
)

// Keys are a repository's private keys.
type Keys struct {
	// Journal signs commits.
	Journal ed25519.PrivateKey
	// Anchors are the files of the BPKI trust anchors, as they were read. [Node.Anchors]
	// follows their changes.
	Anchors anchors.Files
	// Reply signs replies, under certificates that the anchors issue.
	Reply *rsa.PrivateKey
}

// Save writes the keys to a folder that only its owner can read.
func (k *Keys) Save(dir string) error {
	if err := durable.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	files, err := k.encode()
	if err != nil {
		return err
	}
	maps.Copy(files, k.Anchors)
	for name, text := range files {
		if err := durable.WriteFile(filepath.Join(dir, name), text, 0o600); err != nil {
			return err
		}
	}
	return nil
}

func encodeKey(key crypto.Signer) ([]byte, error) {
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), err
}

// LoadKeys reads what [Keys.Save] wrote.
func LoadKeys(dir string) (*Keys, error) {
	if err := paths.Folder(dir); err != nil {
		return nil, fmt.Errorf("reading the private keys: %w", err)
	}
	k := new(Keys)
	var errJournal, errAnchors, errReply error
	k.Journal, errJournal = loadJournalKey(dir)
	k.Reply, errReply = loadReplyKey(dir)
	k.Anchors, errAnchors = anchors.ReadFiles(dir)
	if err := errors.Join(errJournal, errAnchors, errReply); err != nil {
		return nil, fmt.Errorf("reading the private keys: %w", err)
	}
	return k, nil
}

func loadReplyKey(dir string) (*rsa.PrivateKey, error) {
	path := filepath.Join(dir, replyKeyFile)
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	key, err := parseReplyKey(text)
	if err != nil {
		return nil, fmt.Errorf("%s %w; it may be %w", path, err, damage.ErrDamaged)
	}
	return key, nil
}

func parseReplyKey(text []byte) (*rsa.PrivateKey, error) {
	block, _ := pem.Decode(text)
	if block == nil {
		return nil, errors.New("is not PEM")
	}
	parsed, err := x509.ParsePKCS8PrivateKey(block.Bytes)
	if err != nil {
		return nil, fmt.Errorf("is not a key: %w", err)
	}
	key, ok := parsed.(*rsa.PrivateKey)
	if !ok {
		return nil, errors.New("holds the wrong type of key")
	}
	return key, nil
}
