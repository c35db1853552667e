package cms

import (
	"cmp"
	"crypto"
	"crypto/rsa"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"example.org/pubgit/internal/codec/ber"
)

// maxTrailer bounds certificates, CRLs and signer together. Real ones take
// 2 to 4 KB; pkcs7 can allocate fifty times what it is given.
const maxTrailer = 256 << 10

// An Envelope is a signed message that has been taken apart but not verified.
type Envelope struct {
	version, digestAlgorithms, contentType ber.Value
	content, certificates, crls, signers   ber.Value
	size, contentSize                      int
}

// fields reads the values inside a constructed one. The first failure sticks.
type fields struct {
	rest []byte
	err  *error
}

func (f *fields) optional(tag byte) (v ber.Value) {
	if *f.err == nil && len(f.rest) > 0 && (f.rest[0] == tag || tag == tagOctets && f.rest[0] == tag|constructed) {
		v, f.rest, *f.err = ber.Next(f.rest)
	}
	return v
}

func (f *fields) take(tag byte, name string) ber.Value {
	v := f.optional(tag)
	if v.Raw == nil && *f.err == nil {
		*f.err = fmt.Errorf("no %s where it belongs", name)
	}
	return v
}

// enter takes the last value and goes on inside it.
func (f *fields) enter(tag byte, name string) {
	v := f.take(tag, name)
	f.end(name)
	f.rest = v.Contents
}

func (f *fields) end(name string) {
	if len(f.rest) > 0 && *f.err == nil {
		*f.err = fmt.Errorf("something follows the %s", name)
	}
}

// Open takes a message apart, without copying it and without any arithmetic on
// keys. maxDepth bounds the nesting of ASN.1; zero means 32.
func Open(data []byte, maxDepth int) (*Envelope, error) {
	err := ber.Check(data, cmp.Or(maxDepth, ber.DefaultDepth))
	if errors.Is(err, ErrTooDeep) {
		return nil, err
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	e := Envelope{size: len(data)}
	f := fields{data, &err}
	f.enter(tagSequence, "ContentInfo")
	if oid := f.take(tagOID, "content type"); err == nil && string(oid.Contents) != oidSignedData {
		err = errors.New("its content type is not SignedData")
	}
	f.enter(tagContext0, "SignedData")
	f.enter(tagSequence, "SignedData")
	e.version = f.take(tagInteger, "version")
	e.digestAlgorithms = f.take(tagSet, "digestAlgorithms")
	inner := fields{f.take(tagSequence, "encapContentInfo").Contents, &err}
	e.contentType = inner.take(tagOID, "eContentType")
	inner.enter(tagContext0, "eContent")
	e.content = inner.take(tagOctets, "eContent")
	inner.end("eContent")
	e.certificates = f.optional(tagContext0)
	e.crls = f.optional(tagContext1)
	e.signers = f.take(tagSet, "signerInfos")
	f.end("signerInfos")
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	if err := e.content.Segments(func(piece []byte) { e.contentSize += len(piece) }); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	return &e, nil
}

// Peek returns a copy of at most the first n bytes of the content, without
// verifying them.
func (e *Envelope) Peek(n int) []byte {
	var head []byte
	e.eachPiece(func(piece []byte) { head = append(head, piece[:min(len(piece), n-len(head))]...) })
	return head
}

func (e *Envelope) eachPiece(yield func([]byte)) {
	_ = e.content.Segments(yield) // Open has seen this succeed
}

// ContentSize returns the length of the content, without its framing.
func (e *Envelope) ContentSize() int { return e.contentSize }

// FramingSize returns the length of the envelope without its content, certificates,
// CRLs and signer. In DER that is under 100 bytes; in BER it has no bound.
func (e *Envelope) FramingSize() int {
	return e.size - e.contentSize - len(e.certificates.Raw) - len(e.crls.Raw) - len(e.signers.Raw)
}

// InPieces reports whether BER has cut the content up, so that
// [Envelope.Content] must allocate.
func (e *Envelope) InPieces() bool { return e.content.Tag&constructed != 0 }

// Content returns the content. Do not trust it until
// [Envelope.Authenticate] has succeeded.
func (e *Envelope) Content() []byte {
	if !e.InPieces() {
		return e.content.Contents
	}
	content := make([]byte, 0, e.contentSize)
	e.eachPiece(func(piece []byte) { content = append(content, piece...) })
	return content
}

// Verify checks the envelope against the sender's BPKI trust anchor, a DER
// certificate. Until the signature has proved good, the work it does is bounded
// whatever the message's size.
func (e *Envelope) Verify(anchor []byte, options VerifyOptions) (*Message, error) {
	message, err := e.Authenticate(anchor, options)
	if err != nil {
		return nil, err
	}
	message.Content = e.Content()
	return message, nil
}

// Authenticate is like [Envelope.Verify], but leaves the message's Content nil.
// That lets a server refuse a replay before spending any memory on its content.
func (e *Envelope) Authenticate(anchor []byte, options VerifyOptions) (*Message, error) {
	signer, err := e.profile()
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrProfile, err)
	}
	path, err := verifiedPath(anchor, e.certificates, e.crls, options)
	if err != nil {
		return nil, err
	}
	if sha256.Sum256([]byte(signer.keyID)) != path.keyID {
		return nil, fmt.Errorf("%w: the signer's key identifier is not that of the EE certificate", ErrProfile)
	}
	if err := rsa.VerifyPKCS1v15(path.key, crypto.SHA256, signer.digest[:], signer.signature); err != nil {
		return nil, fmt.Errorf("%w the key of the EE certificate", ErrSignature)
	}
	hash := sha256.New()
	e.eachPiece(func(piece []byte) { hash.Write(piece) })
	if !slices.Equal(hash.Sum(nil), signer.contentDigest) {
		return nil, fmt.Errorf("%w the content, which changed after it was signed", ErrSignature)
	}
	if options.Time.IsZero() {
		options.Time = time.Now()
	}
	message := &Message{SigningTime: signer.time, Digest: signer.digest}
	if err := path.current(options); err != nil {
		return nil, &lapsedError{err, message}
	}
	return message, nil
}

// A lapsedError refuses a message that would be valid at another time.
type lapsedError struct {
	err     error
	message *Message
}

func (e *lapsedError) Error() string { return e.err.Error() }
func (e *lapsedError) Unwrap() error { return e.err }

// Signed lets package publish tell whether the message is a copy of an old one.
func (e *lapsedError) Signed() *Message { return e.message }

// profile makes the checks of RFC 6492, section 3.1.2, step 1, that need no
// certificate.
func (e *Envelope) profile() (*signerInfo, error) {
	switch {
	case string(e.version.Contents) != "\x03":
		return nil, errors.New("the version of SignedData is not 3")
	case string(e.contentType.Contents) != oidXML:
		return nil, errors.New("the content type is not id-ct-xml")
	case len(e.certificates.Contents) == 0:
		return nil, errors.New("it has no certificate")
	case len(e.crls.Contents) == 0:
		return nil, errors.New("it has no CRL")
	case len(e.certificates.Raw)+len(e.crls.Raw)+len(e.signers.Raw) > maxTrailer:
		return nil, fmt.Errorf("certificates, CRLs and signer take over %d bytes", maxTrailer)
	}
	var err error
	algorithms := fields{e.digestAlgorithms.Contents, &err}
	oid := algorithms.algorithm("digest algorithm")
	algorithms.end("one digest algorithm")
	if err != nil {
		return nil, err
	}
	if oid != oidSHA256 {
		return nil, errors.New("the digest algorithm is not SHA-256")
	}
	return parseSigner(e.signers)
}

// algorithm reads an AlgorithmIdentifier whose parameters are absent or, as
// the RIPE NCC has them, NULL.
func (f *fields) algorithm(name string) string {
	inner := fields{f.take(tagSequence, name).Contents, f.err}
	oid := inner.take(tagOID, name)
	inner.optional(tagNull)
	inner.end(name)
	return string(oid.Contents)
}
