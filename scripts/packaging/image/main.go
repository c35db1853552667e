// Command image writes a container image of pubgit to standard output, as the tar of an
// OCI layout. It needs no daemon and no root, and the same inputs give the same bytes.
package main

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	oci "github.com/opencontainers/image-spec/specs-go/v1"
)

type release struct {
	version, arch string
	// folder has the files of the release's tarball.
	folder string
	date   time.Time
}

func main() {
	log.SetFlags(0)
	var r release
	flag.StringVar(&r.folder, "from", "", "the folder with the binary, LICENSE and NOTICES")
	flag.StringVar(&r.version, "version", "", "the release's version")
	flag.StringVar(&r.arch, "arch", "", "the binary's architecture, as Go names it")
	date := flag.Int64("date", 0, "the time of every file, in seconds since 1970")
	flag.Parse()
	if r.folder == "" || r.version == "" || r.arch == "" {
		log.Fatal("image: -from, -version and -arch are required")
	}
	r.date = time.Unix(*date, 0).UTC()
	if err := r.writeImage(os.Stdout); err != nil {
		log.Fatal("image: ", err)
	}
}

func (r release) writeImage(w io.Writer) error {
	files, err := rootFiles(r.folder)
	if err != nil {
		return err
	}
	var plain, zipped bytes.Buffer
	if err := writeTar(&plain, files, r.date); err != nil {
		return err
	}
	zipper := gzip.NewWriter(&zipped)
	if _, err := zipper.Write(plain.Bytes()); err != nil {
		return err
	}
	if err := zipper.Close(); err != nil {
		return err
	}

	l := layout{folder(oci.ImageBlobsDir, 0o755), folder(oci.ImageBlobsDir+"/sha256", 0o755)}
	layer := l.addBlob(oci.MediaTypeImageLayerGzip, zipped.Bytes())
	config := l.addBlob(oci.MediaTypeImageConfig, encode(r.config(digest.FromBytes(plain.Bytes()))))
	manifest := l.addBlob(oci.MediaTypeImageManifest, encode(oci.Manifest{
		Versioned: specs.Versioned{SchemaVersion: 2},
		MediaType: oci.MediaTypeImageManifest,
		Config:    config,
		Layers:    []oci.Descriptor{layer},
	}))
	// A tag cannot have a plus. With the host, no engine looks for the image in a registry.
	name := "localhost/pubgit:" + strings.ReplaceAll(r.version, "+", "_")
	manifest.Platform = new(r.platform())
	manifest.Annotations = map[string]string{oci.AnnotationRefName: name, "io.containerd.image.name": name}
	return writeTar(w, append(l,
		regular(oci.ImageLayoutFile, 0o644, encode(oci.ImageLayout{Version: oci.ImageLayoutVersion})),
		regular(oci.ImageIndexFile, 0o644, encode(oci.Index{
			Versioned: specs.Versioned{SchemaVersion: 2},
			MediaType: oci.MediaTypeImageIndex,
			Manifests: []oci.Descriptor{manifest},
		})),
		regular("manifest.json", 0o644, encode([]dockerManifest{{blobPath(config), []string{name}, []string{blobPath(layer)}}})),
	), r.date)
}

// dockerManifest is what "docker load" reads in place of the index, unless Docker keeps
// its images in containerd.
type dockerManifest struct {
	Config   string
	RepoTags []string
	Layers   []string
}

func (r release) platform() oci.Platform { return oci.Platform{OS: "linux", Architecture: r.arch} }

func (r release) config(layer digest.Digest) oci.Image {
	return oci.Image{
		Created:  &r.date,
		Platform: r.platform(),
		RootFS:   oci.RootFS{Type: "layers", DiffIDs: []digest.Digest{layer}},
		Config: oci.ImageConfig{
			// Kubernetes can tell only from a number that this is not root.
			User:         fmt.Sprintf("%d:%d", userID, userID),
			Env:          []string{"PATH=/usr/bin", "PUBGIT_DATA=/" + dataDir},
			Entrypoint:   []string{"/usr/bin/pubgit"},
			Cmd:          []string{"serve"},
			WorkingDir:   "/" + dataDir,
			Volumes:      map[string]struct{}{"/" + dataDir: {}},
			ExposedPorts: map[string]struct{}{"8181/tcp": {}},
			Labels:       map[string]string{oci.AnnotationTitle: "pubgit", oci.AnnotationVersion: r.version},
		},
	}
}

// A layout is the files of an image.
type layout []file

func (l *layout) addBlob(mediaType string, content []byte) oci.Descriptor {
	blob := oci.Descriptor{MediaType: mediaType, Digest: digest.FromBytes(content), Size: int64(len(content))}
	*l = append(*l, regular(blobPath(blob), 0o644, content))
	return blob
}

func blobPath(blob oci.Descriptor) string {
	return oci.ImageBlobsDir + "/sha256/" + blob.Digest.Encoded()
}

func encode[T oci.Image | oci.Manifest | oci.Index | oci.ImageLayout | []dockerManifest](document T) []byte {
	encoded, err := json.Marshal(document)
	if err != nil {
		panic(err) // these types always encode
	}
	return encoded
}
