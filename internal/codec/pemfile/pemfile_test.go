package pemfile

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/testenv"
)

// newPair returns a certificate and its key, in PEM.
func newPair() (certificate, key string) {
	public, private, _ := ed25519.GenerateKey(nil)
	der := must.Get(x509.CreateCertificate(rand.Reader, new(x509.Certificate), new(x509.Certificate), public, private))
	return string(pem.EncodeToMemory(&pem.Block{Type: certificateType, Bytes: der})),
		string(pem.EncodeToMemory(&pem.Block{Type: keyType, Bytes: must.Get(x509.MarshalPKCS8PrivateKey(private))}))
}

func der(text string) []byte {
	block, _ := pem.Decode([]byte(text))
	return block.Bytes
}

func TestSavedFormsKeepTheWholeChain(t *testing.T) {
	leaf, key := newPair()
	issuer, _ := newPair()
	for name, save := range map[string]func(parts ...string) string{
		"each with a mark": func(parts ...string) string { return "\uFEFF" + strings.Join(parts, "\uFEFF") },
		"UTF-16": func(parts ...string) string {
			return must.Get(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.Join(parts, "")))
		},
		"CR":               func(parts ...string) string { return strings.ReplaceAll(strings.Join(parts, ""), "\n", "\r") },
		"indented":         func(parts ...string) string { return "  " + strings.ReplaceAll(strings.Join(parts, ""), "\n", "\n  ") },
		"on one line":      func(parts ...string) string { return strings.ReplaceAll(strings.Join(parts, ""), "\n", " ") },
		"no last line end": func(parts ...string) string { return strings.ReplaceAll(strings.Join(parts, ""), "-\n-", "--") },
		"a Latin-1 note":   func(parts ...string) string { return "caf\xe9\n" + strings.Join(parts, "") },
	} {
		pair, err := KeyPair([]byte(save(leaf, issuer)), []byte(save(key)))
		if err != nil || !reflect.DeepEqual(pair.Certificate, [][]byte{der(leaf), der(issuer)}) {
			t.Errorf("%s: %d certificates, %v", name, len(pair.Certificate), err)
		}
	}
	if _, err := KeyPair(der(leaf), der(key)); err != nil {
		t.Errorf("DER: %v", err)
	}
	if got, err := Certificates([]byte(key + "#" + issuer + leaf)); err != nil || string(got) != leaf {
		t.Errorf("a key, or what was commented out, is kept: %s, %v", got, err)
	}
}

func TestWrongFilesAreNamed(t *testing.T) {
	leaf, key := newPair()
	other, _ := newPair()
	dir := t.TempDir()
	both := filepath.Join(dir, "both.pem")
	must.Succeed(t, os.WriteFile(both, []byte(leaf+key), 0o600))
	ecKey := filepath.Join(dir, "ec.pem")
	testenv.Run(t, "openssl", "ecparam", "-genkey", "-name", "prime256v1", "-out", ecKey)
	for _, c := range []struct{ certificate, key, want string }{
		{leaf, testenv.Run(t, "openssl", "pkey", "-in", both, "-aes128", "-passout", "pass:secret"), "the key's file: it is encrypted"},
		{leaf, testenv.Run(t, "openssl", "ec", "-in", ecKey, "-aes128", "-passout", "pass:secret"), "the key's file: it is encrypted"},
		{testenv.Run(t, "openssl", "pkcs12", "-export", "-in", both, "-passout", "pass:"), key, "PKCS #12"},
		{key, leaf, "swapped"},
		{other + leaf, key, "first certificate"},
		{leaf, leaf, `"CERTIFICATE", and no private key`},
		{leaf[:100], key, "cut short"},
		{"\n", key, "the certificate's file: it is empty"},
		{"hello", key, "no certificate"},
	} {
		if _, err := KeyPair([]byte(c.certificate), []byte(c.key)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}
