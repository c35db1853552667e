// Package pemfile reads certificates and keys as people save them: PEM in any text
// encoding, indented, joined from several files, or plain DER. If a file is of no use,
// the error says what it is.
package pemfile

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"example.org/pubgit/internal/codec/ber"
	"example.org/pubgit/internal/text/textenc"
)

const (
	certificateType = "CERTIFICATE"
	keyType         = "PRIVATE KEY"
)

var (
	// cat leaves byte-order marks in the middle, and joins a file to one without a last line end.
	cleaner   = strings.NewReplacer("\uFEFF", "", "\u00a0", " ", "\r\n", "\n", "\r", "\n", "----------BEGIN ", "-----\n-----BEGIN ")
	indent    = regexp.MustCompile(`(?m)^[ \t]+`)
	flattened = regexp.MustCompile(`(?m)^(-----BEGIN [A-Z0-9 ]+-----)([^\n-]+)(-----END [A-Z0-9 ]+-----) *`)
)

// Blocks returns a file's PEM blocks. DER counts as one.
func Blocks(data []byte) (found []*pem.Block) {
	if kind := typeOfDER(data); kind != "" {
		return []*pem.Block{{Type: kind, Bytes: data}}
	}
	// Text between the blocks may be in any code page.
	if text, err := textenc.Decode(data); err == nil {
		data = text
	}
	text := indent.ReplaceAllString(cleaner.Replace(string(data)), "")
	for flattened.MatchString(text) {
		text = flattened.ReplaceAllString(text, "$1\n$2\n$3\n")
	}
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		found = append(found, block)
	}
	return found
}

func typeOfDER(data []byte) string {
	if _, err := x509.ParseCertificate(data); err == nil {
		return certificateType
	}
	if _, err := x509.ParsePKCS8PrivateKey(data); err == nil {
		return keyType
	}
	if _, err := x509.ParsePKCS1PrivateKey(data); err == nil {
		return "RSA " + keyType
	}
	if _, err := x509.ParseECPrivateKey(data); err == nil {
		return "EC " + keyType
	}
	return ""
}

// Is reports whether a file is meant as PEM or DER, and is not XML with PEM inside.
func Is(data []byte) bool {
	isDER := len(data) > 1 && data[0] == 0x30 && data[1] >= 0x80
	return isDER || len(Blocks(data)) > 0 && !bytes.Contains(data, []byte("xmlns"))
}

// lacks says what a file holds in place of what is wanted.
func lacks(wanted string, data []byte) error {
	var pfx struct {
		Version int
		Content asn1.RawValue
	}
	_, notPFX := asn1.Unmarshal(data, &pfx)
	switch found := Blocks(data); {
	case len(found) > 0:
		return fmt.Errorf("it holds a PEM block of the type %.40q, and no %s", found[0].Type, wanted)
	case len(bytes.TrimSpace(data)) == 0:
		return errors.New("it is empty")
	case notPFX == nil && pfx.Version == 3:
		return errors.New(`it is a PKCS #12 file; unpack it with "openssl pkcs12 -nodes -in FILE"`)
	case bytes.Contains(data, []byte("BEGIN ")):
		return errors.New("its PEM is damaged or cut short; copy it again, from -----BEGIN to the end of -----END")
	}
	return fmt.Errorf("it holds no %s in PEM or DER", wanted)
}

// Certificates returns a file's certificates in plain PEM, without any key that shares the file.
func Certificates(data []byte) (plain []byte, err error) {
	for _, block := range Blocks(data) {
		if block.Type == certificateType {
			plain = append(plain, pem.EncodeToMemory(block)...)
		}
	}
	if plain == nil {
		return nil, lacks("certificate", data)
	}
	return plain, nil
}

// Certificate returns a file's first certificate.
func Certificate(data []byte) (*x509.Certificate, error) {
	plain, err := Certificates(data)
	if err != nil {
		return nil, err
	}
	block, _ := pem.Decode(plain)
	if err := ber.Check(block.Bytes, ber.DefaultDepth); err != nil {
		return nil, err
	}
	return x509.ParseCertificate(block.Bytes)
}

// Roots returns a file's certificates as those to trust.
func Roots(data []byte) (*x509.CertPool, error) {
	plain, err := Certificates(data)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(plain) {
		return nil, errors.New("its certificate is damaged")
	}
	return pool, nil
}

func privateKey(data []byte) ([]byte, error) {
	found := Blocks(data)
	i := slices.IndexFunc(found, func(b *pem.Block) bool { return strings.HasSuffix(b.Type, keyType) })
	switch {
	case i < 0:
		return nil, lacks("private key", data)
	case strings.HasPrefix(found[i].Type, "ENCRYPTED") || strings.Contains(found[i].Headers["Proc-Type"], "ENCRYPTED"):
		return nil, errors.New(`it is encrypted, and a server cannot ask for the passphrase; remove that with "openssl pkey -in FILE -out PLAIN"`)
	case strings.HasPrefix(found[i].Type, "OPENSSH"):
		return nil, errors.New("it is an SSH key")
	}
	return pem.EncodeToMemory(found[i]), nil
}

// KeyPair is [tls.X509KeyPair] for such files.
func KeyPair(certificateData, keyData []byte) (tls.Certificate, error) {
	chain, errChain := Certificates(certificateData)
	key, errKey := privateKey(keyData)
	if errChain != nil && errKey != nil && isPair(keyData, certificateData) {
		return tls.Certificate{}, errors.New("the two files are swapped")
	}
	if errChain != nil {
		return tls.Certificate{}, fmt.Errorf("the certificate's file: %w", errChain)
	}
	if errKey != nil {
		return tls.Certificate{}, fmt.Errorf("the key's file: %w", errKey)
	}
	pair, err := tls.X509KeyPair(chain, key)
	if err != nil && strings.Contains(err.Error(), "does not match") {
		return pair, errors.New("the key does not match the file's first certificate, which must be the server's own")
	}
	return pair, err
}

func isPair(certificateData, keyData []byte) bool {
	_, errChain := Certificates(certificateData)
	_, errKey := privateKey(keyData)
	return errChain == nil && errKey == nil
}
