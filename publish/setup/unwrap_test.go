package setup

import (
	"encoding/base64"
	"encoding/pem"
	"mime/quotedprintable"
	"reflect"
	"strings"
	"testing"
)

const (
	mailHead = "From: ca@example.net\r\nSubject: our <publisher_request>\r\nMIME-Version: 1.0\r\n"
	greeting = "Hello,\n\nhere is the <publisher_request> for the caf\xe9:\n\n"
	farewell = "\n-- \nOperations <noc@example.net>\n"
)

func TestMessagesThatPeoplePassOn(t *testing.T) {
	want, plain := plainRequest()
	armoured := strings.Replace(plain, base64.StdEncoding.EncodeToString(want.Anchor.Raw), "\n"+string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: want.Anchor.Raw})), 1)
	var quoted strings.Builder
	w := quotedprintable.NewWriter(&quoted)
	_, _ = w.Write([]byte(greeting + plain + farewell))
	_ = w.Close()
	printable := "Content-Transfer-Encoding: quoted-printable\r\n\r\n" + quoted.String()
	attached := "Content-Type: application/xml\r\nContent-Transfer-Encoding: base64\r\n\r\n" + base64.StdEncoding.EncodeToString([]byte("\uFEFF"+plain))
	multipart := func(parts ...string) string {
		return mailHead + "Content-Type: multipart/mixed; boundary=b\r\n\r\n--b\r\n" + strings.Join(parts, "\r\n--b\r\n") + "\r\n--b--\r\n"
	}
	for name, form := range map[string]string{
		"armoured":            armoured,
		"in a letter":         greeting + `<?xml version="1.0"?>` + "\n" + plain + farewell,
		"with a signature":    plain + farewell,
		"after a label":       "Request: " + strings.ReplaceAll(plain, "\n", ""),
		"in a reply":          greeting + "> > " + strings.ReplaceAll(armoured, "\n", "\n> > ") + farewell,
		"signed with PGP":     "-----BEGIN PGP SIGNED MESSAGE-----\nHash: SHA256\n\n" + strings.ReplaceAll(armoured, "\n-", "\n- -") + "-----BEGIN PGP SIGNATURE-----\n",
		"from a ticket":       "```xml\n" + strings.ReplaceAll(plain, "  <", "\u00a0\u00a0<") + "```\n",
		"quoted-printable":    mailHead + printable,
		"attached":            multipart("\r\n"+greeting, attached),
		"inline and attached": multipart(printable, attached),
		"forwarded":           multipart("Content-Type: message/rfc822\r\n\r\n" + mailHead + attached),
	} {
		if got, err := ParsePublisherRequest([]byte(form)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
	for form, cause := range map[string]string{
		greeting + plain + strings.Replace(plain, "bay", "cove", 1):    "more than one publisher_request",
		greeting + strings.ReplaceAll(plain, "publisher_", "child_"):   "this is a child_request",
		"Hello\n\n" + plain[:200]:                                      "text without a whole publisher_request",
		strings.Replace(plain, `"bay"`, "“bay”", 1):                    "curly quotes",
		greeting + strings.Replace(plain, `version="1"`, `version`, 1): "line 5",
	} {
		if _, err := ParsePublisherRequest([]byte(form)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}
