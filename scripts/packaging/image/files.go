package main

import (
	"archive/tar"
	"bytes"
	_ "crypto/sha256" // for package digest
	"encoding/pem"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/crypto/x509roots/fallback/bundle"
)

const (
	// userID is the one that images without a distribution commonly run as.
	userID  = 65532
	dataDir = "var/lib/pubgit"
)

const rootsNotice = `
==== /etc/ssl/certs/ca-certificates.crt

Mozilla's root certificates, from NSS by way of golang.org/x/crypto/x509roots, under the MPL-2.0.
`

type file struct {
	tar.Header
	content []byte
}

func folder(name string, mode int64) file {
	return file{Header: tar.Header{Typeflag: tar.TypeDir, Name: name + "/", Mode: mode}}
}

func regular(name string, mode int64, content []byte) file {
	return file{tar.Header{Typeflag: tar.TypeReg, Name: name, Mode: mode, Size: int64(len(content))}, content}
}

// rootFiles returns all that a container has, given the folder of a release.
func rootFiles(from string) ([]file, error) {
	var files []file
	for _, name := range []string{"etc", "etc/ssl", "etc/ssl/certs", "usr", "usr/bin", "usr/share", "usr/share/doc", "usr/share/doc/pubgit", "var", "var/lib"} {
		files = append(files, folder(name, 0o755))
	}
	released := map[string][]byte{}
	for _, name := range []string{"pubgit", "LICENSE", "NOTICES"} {
		content, err := os.ReadFile(filepath.Join(from, name))
		if err != nil {
			return nil, err
		}
		released[name] = content
	}
	// A new volume takes its owner from the folder that it covers.
	data := folder(dataDir, 0o755)
	data.Uid, data.Gid = userID, userID
	return append(files,
		data,
		folder("tmp", 0o1777),
		regular("etc/passwd", 0o644, fmt.Appendf(nil, "root:x:0:0::/:/sbin/nologin\npubgit:x:%d:%[1]d::/%s:/sbin/nologin\n", userID, dataDir)),
		regular("etc/group", 0o644, fmt.Appendf(nil, "root:x:0:\npubgit:x:%d:\n", userID)),
		regular("etc/ssl/certs/ca-certificates.crt", 0o644, tlsRoots()),
		regular("usr/bin/pubgit", 0o755, released["pubgit"]),
		regular("usr/share/doc/pubgit/LICENSE", 0o644, released["LICENSE"]),
		regular("usr/share/doc/pubgit/NOTICES", 0o644, append(released["NOTICES"], rootsNotice...)),
	), nil
}

// tlsRoots returns Mozilla's roots, at the version in go.mod. Those of the machine that
// builds would bring along whatever its owner trusts.
func tlsRoots() []byte {
	var roots bytes.Buffer
	for root := range bundle.Roots() {
		// PEM cannot say that a root is trusted only for older certificates.
		if root.Constraint == nil {
			roots.Write(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: root.Certificate}))
		}
	}
	return roots.Bytes()
}

func writeTar(w io.Writer, files []file, date time.Time) error {
	archive := tar.NewWriter(w)
	for _, f := range files {
		f.ModTime = date
		if err := archive.WriteHeader(&f.Header); err != nil {
			return err
		}
		if _, err := archive.Write(f.content); err != nil {
			return err
		}
	}
	return archive.Close()
}
