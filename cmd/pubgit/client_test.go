package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"example.org/pubgit/internal/test/kit/journaltest"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
	"example.org/pubgit/publish"
	"example.org/pubgit/publish/cms"
	"example.org/pubgit/publish/setup"
)

func TestClientTalksToAServer(t *testing.T) {
	check := func(errs ...error) {
		t.Helper()
		if err := errors.Join(errs...); err != nil {
			t.Fatal(err)
		}
	}
	data, folder := t.TempDir(), t.TempDir()
	pubgit := func(stdin []byte, args ...string) string {
		t.Helper()
		var stdout, stderr bytes.Buffer
		e := &env{ctx: t.Context(), stdin: bytes.NewReader(stdin), stdout: bufio.NewWriter(&stdout), stderr: &stderr}
		parsed, err := newParser(&e.globals, commands()).Parse(append([]string{"client", "--data", data}, args...))
		check(err)
		check(parsed.Run(e), e.stdout.Flush())
		return stdout.String() + stderr.String()
	}

	printed, _, _ := strings.Cut(pubgit(nil, "init"), "Give this")
	request, err := setup.ParsePublisherRequest([]byte(printed))
	check(err)
	const base = journaltest.Base + "aspen/"
	repo := journaltest.New(t)
	_, err = repo.AddPublisher(t.Context(), journal.Publisher{Handle: "aspen", Base: base, Certificate: request.Anchor.Raw}, journal.AdoptMoved, journaltest.Operator)
	anchorKey, err1 := cms.GenerateKey()
	eeKey, err2 := cms.GenerateKey()
	check(err, err1, err2)
	identity, err := cms.NewIdentity(anchorKey, time.Now())
	check(err)
	signer, err := cms.NewSigner(identity, eeKey, cms.SignerOptions{})
	check(err)
	handler, err := publish.NewHandler(repo.Journal, signer, publish.HandlerOptions{})
	check(err)
	server := httptest.NewServer(handler)
	defer server.Close()
	response, err := (&setup.RepositoryResponse{Base: string(base), ServiceURI: server.URL + "/rfc8181/aspen", Anchor: identity.Certificate}).Marshal()
	check(err)
	pubgit(response, "configure", "-")

	content := bytes.Repeat([]byte("x"), 100)
	check(os.WriteFile(filepath.Join(folder, "a.roa"), content, 0o600))
	hash, uri := objstore.Sum(content), base+"a.roa"
	for _, step := range []struct{ args, want string }{
		{"sync FOLDER --dry-run", fmt.Sprintf("publish   %s\nDry run, nothing was changed. There would be 1 published, 0 updated, 0 withdrawn.\n", uri)},
		{"list", ""},
		{"sync FOLDER --json", fmt.Sprintf(`{"op":"publish","uri":"%s","hash":"%s"}`+"\n1 published, 0 updated, 0 withdrawn.\n", uri, hash)},
		{"sync FOLDER", "The repository already matches the folder.\n"},
		{"list", fmt.Sprintf("%s  %s\n", hash, uri)},
		{"list --json", fmt.Sprintf(`{"uri":"%s","hash":"%s"}`+"\n", uri, hash)},
	} {
		if got := pubgit(nil, strings.Fields(strings.Replace(step.args, "FOLDER", folder, 1))...); got != step.want {
			t.Errorf("%s printed\n%swant\n%s", step.args, got, step.want)
		}
	}
}
