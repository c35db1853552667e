package publish

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"example.org/pubgit/internal/codec/ber"
	"example.org/pubgit/journal"
	"example.org/pubgit/publish/cms"
)

// Until a signature has proved good, anyone may have sent the message. What that
// proof costs depends on the number of ASN.1 values, and on the size of the
// trailer: the certificates, CRLs and signer.
const (
	// A real message has some 200 values and 4 KB of trailer, and any pieces of
	// its content have 1,000 bytes or more.
	ordinaryValues     = 1024
	ordinaryPieceBytes = 512
	ordinaryTrailer    = 16 << 10

	// contentPerFramingByte bounds BER's framing, beyond the first smallBody bytes.
	contentPerFramingByte = 16
	// maxTrailer is the bound that package cms keeps.
	maxTrailer = 256 << 10
)

// authenticate opens the body and verifies it. A nil envelope means that the request
// must be refused in plain HTTP, and not with a signed reply.
func (x *exchange) authenticate(lookupErr error) (*cms.Envelope, *cms.Message, error) {
	size := len(x.body.data)
	ordinary := ordinaryValues + size/ordinaryPieceBytes
	costly := ber.CountValues(x.body.data, ordinary) == ordinary
	if costly {
		leave, err := x.awaitCostlyTurn()
		if err != nil {
			return nil, nil, err
		}
		defer leave()
	}
	envelope, err := x.open(costly)
	switch {
	case err != nil && errors.Is(lookupErr, journal.ErrUnknownPublisher):
		return nil, nil, &httpError{http.StatusNotFound, lookupErr}
	case errors.Is(err, cms.ErrTooDeep):
		return nil, nil, &httpError{http.StatusBadRequest, &limitError{limitASN1Depth, err}}
	case err != nil:
		return nil, nil, &httpError{http.StatusBadRequest, err}
	case lookupErr != nil:
		return envelope, nil, lookupErr
	}
	if !costly {
		leave, err := x.awaitVerifying(envelope)
		if err != nil {
			return nil, nil, err
		}
		defer leave()
	}
	message, err := x.verify(envelope)
	return envelope, message, err
}

// open takes the body apart, unless it is padded. The signature does not cover the
// framing, yet the journal would keep it.
func (x *exchange) open(costly bool) (*cms.Envelope, error) {
	data := x.body.data
	// A value takes two bytes or more. Counting spares a padded body the many
	// passes of opening it.
	most := (smallBody + maxTrailer + len(data)/contentPerFramingByte) / 2
	if costly && ber.CountValues(data, most+1) > most {
		return nil, fmt.Errorf("the envelope has too much BER framing: over %d values in %d bytes", most, len(data))
	}
	envelope, err := cms.Open(data, x.limits.MaxASN1Depth)
	if err != nil {
		return nil, err
	}
	framing, limit := envelope.FramingSize(), smallBody+envelope.ContentSize()/contentPerFramingByte
	if framing > limit {
		return nil, fmt.Errorf("the envelope has %d bytes of BER framing, and the limit for its content is %d", framing, limit)
	}
	return envelope, nil
}

// awaitVerifying waits until an envelope with few values may be verified.
func (x *exchange) awaitVerifying(envelope *cms.Envelope) (leave func(), err error) {
	size := len(x.body.data)
	if size-envelope.ContentSize()-envelope.FramingSize() > ordinaryTrailer {
		return x.awaitCostlyTurn()
	}
	if size <= smallBody {
		return func() {}, nil
	}
	defer x.idleSince(time.Now())
	if err := x.verifying.Acquire(x.ctx, 1); err != nil {
		return nil, &httpError{http.StatusServiceUnavailable, err}
	}
	return func() { x.verifying.Release(1) }, nil
}

// awaitCostlyTurn pauses before the work and not after it, so that hanging up
// gains a sender nothing.
func (x *exchange) awaitCostlyTurn() (leave func(), err error) {
	defer x.idleSince(time.Now())
	ctx, cancel := context.WithTimeout(x.ctx, x.limits.BodyTimeout)
	defer cancel()
	if x.costly.enter(ctx, x.recent.anyExcept("", time.Now())) != nil {
		return nil, &httpError{http.StatusServiceUnavailable, limitShare.errorf("too many messages with unusually large certificates, CRLs or BER framing are waiting to be verified")}
	}
	began := time.Now()
	return func() { x.costly.leave(time.Since(began)) }, nil
}

func (x *exchange) verify(envelope *cms.Envelope) (*cms.Message, error) {
	message, err := envelope.Authenticate(x.publisher.Certificate, cms.VerifyOptions{
		Time: x.options.Now(), AllowStaleCRL: x.publisher.AllowStaleCRL,
		MaxKeyBits: x.limits.MaxKeyBits, MaxSignatureChecks: maxSignatureChecks,
	})
	if lapsed, ok := errors.AsType[lapsedError](err); ok {
		x.outcome.Original = x.isOriginal(lapsed.Signed())
	}
	if err != nil {
		return nil, &refusal{code: BadCMSSignature, err: withAdvice(err)}
	}
	x.outcome.Original = x.isOriginal(message)
	return message, nil
}

// withAdvice adds what can be done about a failed verification, where that is known.
func withAdvice(err error) error {
	switch {
	case errors.Is(err, cms.ErrStaleCRL):
		return fmt.Errorf("%w; issue a new one, or ask the repository's operator to allow stale CRLs for this publisher", err)
	case errors.Is(err, cms.ErrKeyTooLarge):
		return &limitError{limitKeyBits, err}
	}
	return err
}
