package krill

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"example.org/pubgit/internal/text/textenc"
)

// ErrNoServiceBase says that neither the options nor a krill.conf have the service address.
var ErrNoServiceBase = errors.New("give the address at which publishers reach Krill as --service-base, or give a krill.conf that has it as service_uri")

// conf is the part of krill.conf that says where things are.
type conf struct {
	Storage string `toml:"storage_uri"`
	// DataDir is the name that Storage had before 0.14, and still works.
	DataDir string `toml:"data_dir"`
	RepoDir string `toml:"repo_dir"`
	PIDFile string `toml:"pid_file"`
	Service string `toml:"service_uri"`
}

// locate returns o with Path as the data directory, and with what else a krill.conf at Path says.
func (o Options) locate() (Options, error) {
	path, err := localPath(o.Path)
	if err != nil {
		return o, err
	}
	info, err := os.Stat(path)
	if err != nil {
		return o, err
	}
	o.Path = path
	if !info.IsDir() {
		o, err = o.withConf(path)
	}
	if err != nil {
		return o, fmt.Errorf("%s: %w", path, err)
	}
	if o.ServiceBase == "" {
		return o, ErrNoServiceBase
	}
	o.RepoDir = cmp.Or(o.RepoDir, filepath.Join(o.Path, "repo"))
	o.pidFile = cmp.Or(o.pidFile, filepath.Join(o.Path, "krill.pid"))
	return o, nil
}

// localPath returns the path of a storage_uri, which may also be a plain path.
func localPath(uri string) (string, error) {
	path := strings.TrimPrefix(uri, "local://")
	if strings.Contains(path, "://") {
		return "", fmt.Errorf(`%.300q is not on a disk, as a path or a local:// address is; "pubgit import rrdp" works with any server`, uri)
	}
	return path, nil
}

func (o Options) withConf(path string) (Options, error) {
	c, err := readConf(path)
	if err != nil {
		return o, fmt.Errorf("this is neither Krill's data directory nor a krill.conf: %w", err)
	}
	storage, err := localPath(cmp.Or(c.Storage, c.DataDir, "data"))
	if err != nil {
		return o, err
	}
	// Krill starts a relative path from its working directory, which is not recorded.
	beside := func(name string) string {
		if name == "" || filepath.IsAbs(name) {
			return name
		}
		return filepath.Join(filepath.Dir(path), name)
	}
	o.Path, o.pidFile = beside(storage), beside(c.PIDFile)
	o.RepoDir, o.ServiceBase = cmp.Or(o.RepoDir, beside(c.RepoDir)), cmp.Or(o.ServiceBase, c.Service)
	if _, err := os.ReadDir(o.Path); err != nil {
		return o, fmt.Errorf("its storage_uri: %w; if the data is elsewhere, give that directory", err)
	}
	return o, nil
}

func readConf(path string) (c conf, err error) {
	saved, err := os.ReadFile(path)
	if err != nil {
		return c, err
	}
	text, err := textenc.Decode(saved)
	if err != nil {
		return c, err
	}
	err = toml.Unmarshal(text, &c)
	if at, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := at.Position()
		return c, fmt.Errorf("line %d: %w", line, err)
	}
	return c, err
}
