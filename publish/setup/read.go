package setup

import (
	"bytes"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"
	"strings"

	"example.org/pubgit/internal/codec/ber"
	"example.org/pubgit/internal/codec/xmlscan"
	"example.org/pubgit/internal/text/printable"
	"example.org/pubgit/internal/text/textenc"
)

// ErrBadHandle says that a request is sound but for its handle, which is only a hint.
var ErrBadHandle = errors.New("the request's handle cannot be used")

// ParsePublisherRequest reads a publisher_request, which may be inside an e-mail. With
// [ErrBadHandle] it returns the request too, without its handle.
func ParsePublisherRequest(data []byte) (*PublisherRequest, error) {
	s, root, err := openSent(data, "publisher_request")
	if err != nil {
		return nil, err
	}
	r := &PublisherRequest{Tag: tagOf(root)}
	handle, err := required(s, root, "publisher_handle")
	if err != nil {
		return nil, err
	}
	r.Anchor, err = readBody(s, "publisher_bpki_ta", func(e *xmlscan.Element) (err error) {
		if e.Name != "referral" {
			return s.Skip()
		}
		var referral Referral
		referral.Referrer, err = required(s, e, "referrer")
		if err != nil {
			return err
		}
		referral.Token, err = s.Base64(nil, maxBinary)
		r.Referrals = append(r.Referrals, referral)
		return err
	})
	if err != nil {
		return nil, err
	}
	if err := r.check(); err != nil {
		return nil, err
	}
	if err := checkHandle("publisher_handle", handle); err != nil {
		return r, fmt.Errorf("%w: %w", ErrBadHandle, err)
	}
	r.Handle = handle
	return r, nil
}

// ParseRepositoryResponse reads a repository_response, which may be inside an e-mail.
func ParseRepositoryResponse(data []byte) (*RepositoryResponse, error) {
	s, root, err := openSent(data, "repository_response")
	if err != nil {
		return nil, err
	}
	r := &RepositoryResponse{Tag: tagOf(root)}
	r.Handle, err = required(s, root, "publisher_handle")
	if err != nil {
		return nil, err
	}
	r.ServiceURI, err = required(s, root, "service_uri")
	if err != nil {
		return nil, err
	}
	r.Base, err = required(s, root, "sia_base")
	if err != nil {
		return nil, err
	}
	r.Base = withSlash(r.Base)
	notification, _ := root.Attr("rrdp_notification_uri")
	r.NotificationURI = strings.TrimSpace(notification)
	r.Anchor, err = readBody(s, "repository_bpki_ta", func(*xmlscan.Element) error { return s.Skip() })
	if err != nil {
		return nil, err
	}
	if err := r.check(); err != nil {
		return nil, err
	}
	return r, nil
}

// kinds says what to do with a message that was given in place of another.
var kinds = map[string]string{
	"child_request":       "a child_request, which a CA sends to its parent CA",
	"parent_response":     "a parent_response, which a parent CA sends to its child",
	"publisher_request":   "a publisher_request, which a CA sends to a repository",
	"repository_response": "a repository_response, which a repository sends to a CA",
	"authorization":       "an authorization, which belongs, signed, inside a referral",
}

// open reads as far as the root element, which must be called want.
func open(data []byte, want string) (*xmlscan.Scanner, *xmlscan.Element, error) {
	wrong := func(found string) error {
		return fmt.Errorf("%w: this is %s; a %s is needed", ErrWrongKind, found, want)
	}
	if len(data) > MaxSize {
		return nil, nil, wrong(fmt.Sprintf("over %d bytes long", MaxSize))
	}
	if ber.Check(data, ber.DefaultDepth) == nil && data[0] == 0x30 {
		return nil, nil, wrong("binary ASN.1, such as a certificate")
	}
	text, err := textenc.Decode(data)
	if err != nil {
		return nil, nil, err
	}
	// A blank line before the XML declaration is a slip of copy and paste.
	switch trimmed := bytes.TrimSpace(text); {
	case len(trimmed) == 0:
		return nil, nil, wrong("an empty file")
	case bytes.HasPrefix(trimmed, []byte("-----BEGIN")):
		return nil, nil, wrong("a PEM certificate or key")
	case trimmed[0] == '{':
		return nil, nil, wrong("JSON, not XML")
	case trimmed[0] != '<':
		return nil, nil, wrong("text without a whole " + want)
	case bytes.HasPrefix(trimmed, []byte("<?xml")):
		text = trimmed
	}
	s := xmlscan.NewBytes(text, xmlscan.DefaultDepth)
	root, err := s.Root()
	if err != nil {
		return nil, nil, err
	}
	switch {
	case root.Name == "error" && ours(root):
		reason, _ := root.Attr("reason")
		return nil, nil, wrong("the other side's error message, with the reason " + printable.Excerpt(reason, 60))
	case root.Name != want && kinds[root.Name] != "":
		return nil, nil, wrong(kinds[root.Name])
	case root.Name != want:
		return nil, nil, wrong("XML with the root element " + root.Name)
	case !ours(root):
		return nil, nil, s.Errorf("the namespace is %q, not %q", printable.Excerpt(root.Space, 100), namespace)
	}
	version, err := required(s, root, "version")
	if err != nil {
		return nil, nil, err
	}
	if version != "1" {
		return nil, nil, s.Errorf("this is version %q of the set-up protocol; only version 1 is known", printable.Excerpt(version, 20))
	}
	return s, root, nil
}

// ours allows for Krill 0.9, which leaves the final slash off the namespace.
func ours(e *xmlscan.Element) bool { return withSlash(e.Space) == namespace }

func withSlash(uri string) string {
	if strings.HasSuffix(uri, "/") {
		return uri
	}
	return uri + "/"
}

func required(s *xmlscan.Scanner, e *xmlscan.Element, name string) (string, error) {
	value, ok := e.Attr(name)
	if !ok {
		return "", s.Errorf("%s has no %s attribute", e.Name, name)
	}
	return strings.TrimSpace(value), nil
}

func tagOf(e *xmlscan.Element) *string {
	if tag, ok := e.Attr("tag"); ok {
		return &tag
	}
	return nil
}

// readBody reads the rest of a message: the one trust anchor, and through
// other, the remaining elements of our namespace.
func readBody(s *xmlscan.Scanner, name string, other func(*xmlscan.Element) error) (anchor *x509.Certificate, err error) {
	for {
		e, err := s.Child()
		switch {
		case err != nil:
			return nil, err
		case e == nil && anchor == nil:
			return nil, s.Errorf("there is no %s element in the namespace %s", name, namespace)
		case e == nil:
			return anchor, s.End()
		case !ours(e):
			err = s.Skip()
		case e.Name != name:
			err = other(e)
		case anchor != nil:
			return nil, s.Errorf("there is more than one %s element", name)
		default:
			anchor, err = readAnchor(s)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", name, err)
			}
		}
		if err != nil {
			return nil, err
		}
	}
}

// readAnchor does not demand a self-signed certificate: APNIC's is not.
func readAnchor(s *xmlscan.Scanner) (*x509.Certificate, error) {
	der, err := s.Base64(nil, maxBinary)
	if err != nil {
		return nil, err
	}
	if err := ber.Check(der, ber.DefaultDepth); err != nil {
		return nil, fmt.Errorf("not a certificate: %w", err)
	}
	anchor, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, fmt.Errorf("not a certificate: %w", err)
	}
	if !anchor.IsCA {
		return nil, errors.New("not a CA certificate; the BPKI trust anchor is needed, not an EE certificate")
	}
	if key, ok := anchor.PublicKey.(*rsa.PublicKey); !ok || key.N.BitLen() < 2048 {
		return nil, errors.New("the certificate's key is not RSA of 2048 bits or more")
	}
	return anchor, nil
}
