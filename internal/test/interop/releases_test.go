package interop

import (
	"bytes"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/must"
	. "example.org/pubgit/internal/test/kit/pubgittest"
	"example.org/pubgit/internal/test/kit/testenv"
	"example.org/pubgit/publish"
	"example.org/pubgit/publish/setup"
)

var olderKrills = flag.String("older-krills", "", "a `directory` with krill-VERSION/bin for the older releases; see docs/interop.md")

// onPath stands for the Krill that the other scenarios use.
const onPath = "0.16"

// TestKrillReleases imports directories that each release made, and that later ones upgraded.
func TestKrillReleases(t *testing.T) {
	for i, history := range [][]string{
		{"0.14.4"}, {"0.14.5"}, {"0.15.0"}, {onPath},
		{"0.14.4", "0.14.5"}, {"0.14.5", onPath}, {"0.14.4", "0.15.0", onPath},
	} {
		t.Run(strings.Join(history, "-"), func(t *testing.T) {
			if *olderKrills == "" {
				t.Skip("it needs older releases of Krill: run scripts/interop -older-krills DIR")
			}
			r := &releases{world: newWorldWith(t), files: map[string][]byte{}}
			r.old = newKrill(t, r.Site, sitePort)
			title := fmt.Sprintf("Data of Krill %s: the same response and session, and the next change goes out by delta", strings.Join(history, ", then "))
			play(t, 100+i, "From Krill's releases", step{title, func() { r.importAfter(history) }})
		})
	}
}

type releases struct {
	*world
	old       *krill
	publisher *Publisher
	files     map[string][]byte
}

func (r *releases) start(version string, config ...string) {
	r.old.older = ""
	if version != onPath {
		r.old.older = version
	}
	r.old.start(append(config, `service_uri = "`+r.URL+`/"`)...)
}

func (r *releases) register() string {
	r.old.c("pubserver", "server", "init", "--rrdp", r.URL+"/rrdp/", "--rsync", r.module)
	var request *setup.PublisherRequest
	r.publisher, request = NewPublisher(r.t, "north")
	response := r.old.c("pubserver", "publishers", "add", "--request", r.old.file("request.xml", string(must.Return(request.Marshal())(r.t))))
	r.publisher.Response = must.Return(setup.ParseRepositoryResponse([]byte(response)))(r.t)
	r.publisher.Client = publish.NewClient(r.publisher.Signer, r.publisher.Response, publish.ClientOptions{HTTPClient: r.HTTP})
	return response
}

// change replaces one object, and adds one. It returns all that is then published.
func (r *releases) change() Content {
	data := []byte(strings.Repeat(fmt.Sprintln("change", len(r.files)), 12))
	r.files["replaced.txt"], r.files[fmt.Sprint(len(r.files), ".txt")] = data, data
	if len(r.files) == 2 {
		// Krill lists no more deltas than add up to the snapshot.
		r.files["large.txt"] = []byte(strings.Repeat("large\n", 600))
	}
	must.Return(r.publisher.Sync(r.t.Context(), r.files))(r.t)
	want := Content{}
	for name, data := range r.files {
		want[r.module+"north/"+name] = string(data)
	}
	return want
}

func (r *releases) awaitKrill(want Content) {
	testenv.Eventually(r.t, "Krill's RRDP to have the change", func() bool {
		r.old.idle()
		return maps.Equal(r.Snapshot(r.Notification()), want)
	})
}

func (r *releases) importAfter(history []string) {
	t, last := r.t, history[len(history)-1]
	var response string
	for _, version := range history {
		r.start(version)
		if response == "" {
			response = r.register()
		}
		r.awaitKrill(r.change())
		// Releases before 0.14.5 make an empty delta of an empty query.
		r.emptyQuery()
		r.old.idle()
		r.awaitKrill(r.change())
		r.old.stop()
	}
	r.start(last, "rrdp_delta_interval_min_seconds = 3600")
	before := r.Notification()
	have, want := r.Snapshot(before), r.change()
	r.old.stop()
	r.record(strings.Join(history, "-"))

	report, warnings, status := r.Try(nil, "import", "krill", filepath.Join(r.old.dir, "krill.conf"))
	if status != 0 || strings.Contains(warnings, "is empty") != (history[0] == "0.14.4") {
		t.Fatalf("status %d:\n%s%s", status, report, warnings)
	}
	r.says(report, "Krill "+last[:len("0.14")])
	(&move{world: r.world}).sameResponse(response, r.Run("publisher", "response", "north"))
	r.Serve()
	for serial := before.Serial + 1; serial <= before.Serial+2; serial++ {
		after := r.AwaitRRDP(want)
		if after.Session != before.Session || after.Serial != serial {
			t.Fatalf("after\n%s\ncomes\n%s", before.Raw, after.Raw)
		}
		must.Succeed(t, have.Apply(r.Listed(after, serial)))
		if !maps.Equal(have, want) {
			t.Fatalf("delta %d does not lead to the snapshot", serial)
		}
		want = r.change()
	}
	r.Run("verify")
}

// emptyQuery sends a query with no PDUs, which the client would not.
func (r *releases) emptyQuery() {
	query := `<msg xmlns="http://www.hactrn.net/uris/rpki/publication-spec/" version="4" type="query"></msg>`
	signed := must.Return(r.publisher.Signer.Sign([]byte(query)))(r.t)
	reply, err := r.HTTP.Post(r.publisher.Response.ServiceURI, "application/rpki-publication", bytes.NewReader(signed))
	must.Succeed(r.t, err)
	must.Succeed(r.t, reply.Body.Close())
}

// record keeps what an import reads of the oldest release's directory.
func (r *releases) record(name string) {
	if *recordDir == "" || name != "0.14.4" {
		return
	}
	for _, part := range []string{"keys", "pubd", "pubd_objects", "repo/rrdp"} {
		must.Succeed(r.t, os.CopyFS(filepath.Join(*recordDir, "data-"+name, part), os.DirFS(r.old.data(part))))
	}
}
