package krill

import (
	"context"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"example.org/pubgit/internal/codec/bpki"
	"example.org/pubgit/internal/node/anchors"
)

// replayCommands reads one of Krill's event logs: into state the snapshot, if there
// is one, and then each later command. The first command's "init" goes into state too.
func replayCommands[S, E any](dir string, state *S, version *uint64, apply func(E) error) error {
	if path := filepath.Join(dir, snapshotFile); exists(path) {
		if err := decodeFile(path, state); err != nil {
			return fmt.Errorf("%w\nKrill's commands say all that this file does, so it can be moved away", err)
		}
	}
	return replay(dir, "command", *version, func(path string) error {
		var command struct {
			Effect struct {
				Result string
				Init   *S
				Events []E
			}
		}
		command.Effect.Init = state
		err := decodeFile(path, &command)
		if err != nil {
			return err
		}
		switch result := command.Effect.Result; result {
		case "init", "error":
		case "success":
			for _, event := range command.Effect.Events {
				err = errors.Join(err, apply(event))
			}
		default:
			err = fmt.Errorf("%w: a command has the result %q", errLayout, result)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		return nil
	})
}

// The releases of Krill 0.x whose layout is known.
const oldestMinor, newestMinor = 14, 16

// readVersion returns the version of the Krill that last ran on dir.
func readVersion(dir string) (string, error) {
	var state struct {
		Version uint64
		Krill   string `json:"krill_version"`
	}
	properties := filepath.Join(dir, "properties", "main")
	if !exists(properties) {
		return versionWithoutProperties(dir)
	}
	err := replayCommands(properties, &state, &state.Version, func(event struct{ New string }) error {
		state.Krill = event.New
		return nil
	})
	if err != nil {
		return "", err
	}
	var minor int
	if _, err := fmt.Sscanf(state.Krill, "0.%d.", &minor); err != nil || minor < oldestMinor || minor > newestMinor {
		return "", fmt.Errorf(`the data is that of Krill %.40q, and only 0.%d to 0.%d are known; "pubgit import rrdp" works with any server`, state.Krill, oldestMinor, newestMinor)
	}
	return state.Krill, nil
}

// versionWithoutProperties tells Krill 0.14, which writes no version in a directory that it
// makes, from older ones, which write theirs into their stores.
func versionWithoutProperties(dir string) (string, error) {
	for _, store := range []string{"cas", "ca_objects", "pubd", "pubd_objects"} {
		if exists(filepath.Join(dir, store, "version")) {
			return "", fmt.Errorf(`the data is that of a Krill older than 0.%d: upgrade it first, or use "pubgit import rrdp"`, oldestMinor)
		}
	}
	return fmt.Sprintf("0.%d", oldestMinor), nil
}

type certificate struct {
	DER []byte `json:"base64"`
}

type registration struct {
	Certificate certificate `json:"id_cert"`
	Base        string      `json:"base_uri"`
}

// access is who may publish. A snapshot and the first command name the bases
// differently.
type access struct {
	Version     uint64
	Certificate certificate `json:"id_cert"`
	Publishers  map[string]registration
	RsyncBase   string `json:"rsync_base"`
	RRDPBase    string `json:"rrdp_base"`
	RsyncJail   string `json:"rsync_jail"`
	RRDPBaseURI string `json:"rrdp_base_uri"`
}

func readAccess(dir string) (*access, error) {
	a := new(access)
	err := replayCommands(dir, a, &a.Version, func(event struct {
		Type, Name string
		Publisher  registration
	},
	) error {
		switch event.Type {
		case "publisher_added":
			if a.Publishers == nil {
				a.Publishers = map[string]registration{}
			}
			a.Publishers[event.Name] = event.Publisher
		case "publisher_removed":
			delete(a.Publishers, event.Name)
		default:
			return fmt.Errorf("%w: an event has the type %q", errLayout, event.Type)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if a.RsyncBase == "" {
		a.RsyncBase, a.RRDPBase = a.RsyncJail, a.RRDPBaseURI
	}
	if a.RsyncBase == "" || a.RRDPBase == "" || a.Certificate.DER == nil {
		return nil, fmt.Errorf("%s: %w: it lacks the server's certificate or bases", dir, errLayout)
	}
	return a, nil
}

// readIdentity finds the key of the server's certificate in Krill's key store or, if Krill
// has it in an HSM, in an agent.
func readIdentity(ctx context.Context, keys string, agent anchors.Agent, der []byte) (*x509.Certificate, *anchors.Key, error) {
	anchor, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, nil, fmt.Errorf("the server's certificate: %w", err)
	}
	public, ok := anchor.PublicKey.(*rsa.PublicKey)
	if !ok {
		return nil, nil, errors.New("the server's certificate has no RSA key")
	}
	path := filepath.Join(keys, fmt.Sprintf("%X", bpki.KeyID(public)))
	var encoded []byte
	err = decodeFile(path, &encoded)
	if errors.Is(err, fs.ErrNotExist) {
		if err := agent.Probe(ctx, public); err != nil {
			return nil, nil, fmt.Errorf("the server's key is not at %s: copy it there if Krill has a keys_storage_uri; if it is in an HSM, ssh-agent must have it, but %w", path, err)
		}
		return anchor, anchors.InAgent(public), nil
	}
	if err != nil {
		return nil, nil, err
	}
	key, err := x509.ParsePKCS1PrivateKey(encoded)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", path, err)
	}
	if !public.Equal(key.Public()) {
		return nil, nil, fmt.Errorf("%s is not the key of the server's certificate", path)
	}
	return anchor, anchors.InFile(key), nil
}
