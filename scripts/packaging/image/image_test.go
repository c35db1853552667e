package main

import (
	"bytes"
	"crypto/x509"
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	oci "github.com/opencontainers/image-spec/specs-go/v1"

	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/testenv"
)

func TestSkopeoReadsTheImageInBothFormats(t *testing.T) {
	r := release{version: "1.2.0+git", arch: "arm64", folder: t.TempDir(), date: time.Unix(1700000000, 0)}
	for _, name := range []string{"pubgit", "LICENSE", "NOTICES"} {
		must.Succeed(t, os.WriteFile(filepath.Join(r.folder, name), []byte(name), 0o600))
	}
	var image, again bytes.Buffer
	must.Succeed(t, r.writeImage(&image))
	must.Succeed(t, r.writeImage(&again))
	if !bytes.Equal(image.Bytes(), again.Bytes()) {
		t.Error("two runs give different bytes")
	}
	path := filepath.Join(t.TempDir(), "image.tar")
	must.Succeed(t, os.WriteFile(path, image.Bytes(), 0o600))

	for _, format := range []string{"oci-archive", "docker-archive"} {
		// Copying checks every digest.
		copied := t.TempDir()
		testenv.Run(t, "skopeo", "copy", "--insecure-policy", "--quiet", format+":"+path+":localhost/pubgit:1.2.0_git", "dir:"+copied)
		var manifest oci.Manifest
		must.Succeed(t, json.Unmarshal(must.Return(os.ReadFile(filepath.Join(copied, "manifest.json")))(t), &manifest))
		var config oci.Image
		must.Succeed(t, json.Unmarshal(must.Return(os.ReadFile(filepath.Join(copied, manifest.Config.Digest.Encoded())))(t), &config))
		if _, volume := config.Config.Volumes["/var/lib/pubgit"]; !volume || config.Config.User != "65532:65532" || config.Architecture != "arm64" {
			t.Errorf("%s: the configuration is %+v", format, config)
		}

		layer := filepath.Join(copied, manifest.Layers[0].Digest.Encoded())
		listing := testenv.Run(t, "tar", "--numeric-owner", "-tvf", layer)
		for _, want := range []string{`drwxr-xr-x 65532/65532 .* var/lib/pubgit/`, `-rwxr-xr-x 0/0 .* usr/bin/pubgit`, `drwxrwxrwt 0/0 .* tmp/`} {
			if !regexp.MustCompile(`(?m)^` + want + `$`).MatchString(listing) {
				t.Errorf("%s: no line is %q in:\n%s", format, want, listing)
			}
		}
		if !x509.NewCertPool().AppendCertsFromPEM([]byte(testenv.Run(t, "tar", "-xOf", layer, "etc/ssl/certs/ca-certificates.crt"))) {
			t.Errorf("%s: there are no TLS roots", format)
		}
	}
}
