// Package rrdpxml writes and reads the three kinds of file of RFC 8182.
//
// A snapshot or a delta is a pure function of its header and of the journal's
// states. Serial records hold their hashes, so the bytes of writer [Version] 1
// can never change: a new encoding is a new version, beside this one.
package rrdpxml

import (
	"bufio"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"strconv"

	"example.org/pubgit/internal/codec/xmlscan"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// Version is that of the encoding, for [journal.Serial.Writer].
const Version = 1

const namespace = "http://www.ripe.net/rpki/rrdp"

// A Kind is a kind of file, and the name of its root element.
type Kind string

// The kinds of file.
const (
	KindNotification Kind = "notification"
	KindSnapshot     Kind = "snapshot"
	KindDelta        Kind = "delta"
)

// ErrEmptyDelta says that two states have the same objects.
var ErrEmptyDelta = errors.New("the delta is empty")

// A Header is what every file says of itself.
type Header struct {
	Session string
	Serial  uint64
}

// AppendStart appends the root element's start tag.
func AppendStart(out []byte, kind Kind, h Header) []byte {
	out = fmt.Appendf(out, `<%s xmlns="%s" version="1"`, kind, namespace)
	out = xmlscan.AppendAttr(out, "session_id", h.Session)
	out = xmlscan.AppendAttr(out, "serial", strconv.FormatUint(h.Serial, 10))
	return append(out, ">\n"...)
}

// AppendEnd appends the root element's end tag.
func AppendEnd(out []byte, kind Kind) []byte { return fmt.Appendf(out, "</%s>\n", kind) }

// An Element publishes or withdraws one object.
type Element struct {
	URI string
	// OldHash is that of the object replaced or withdrawn, or nil.
	OldHash  *objstore.Hash
	Withdraw bool
	Content  []byte
}

// Append appends the element, on a line of its own.
func (e Element) Append(out []byte) []byte {
	if e.Withdraw {
		out = append(out, "<withdraw"...)
	} else {
		out = append(out, "<publish"...)
	}
	out = xmlscan.AppendAttr(out, "uri", e.URI)
	if e.OldHash != nil {
		out = appendHash(out, *e.OldHash)
	}
	if e.Withdraw {
		return append(out, "/>\n"...)
	}
	out = base64.StdEncoding.AppendEncode(append(out, '>'), e.Content)
	return append(out, "</publish>\n"...)
}

func appendHash(out []byte, hash objstore.Hash) []byte {
	return append(hex.AppendEncode(append(out, ` hash="`...), hash[:]), '"')
}

// AppendObject appends an object as a snapshot has it.
func AppendObject(out []byte, o journal.Object) ([]byte, error) {
	data, err := o.Bytes()
	return Element{URI: string(o.URI), Content: data}.Append(out), err
}

// WriteSnapshot streams the snapshot of a state.
func WriteSnapshot(ctx context.Context, w io.Writer, h Header, state *journal.State) error {
	out := bufio.NewWriterSize(w, 64<<10)
	line := AppendStart(nil, KindSnapshot, h)
	for o, err := range state.Objects("") {
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		line, err = AppendObject(line, o)
		if err != nil {
			return err
		}
		if _, err := out.Write(line); err != nil {
			return err
		}
		line = line[:0]
	}
	_, err := out.Write(AppendEnd(line, KindSnapshot))
	return errors.Join(err, out.Flush())
}

// WriteDelta streams the net change between two states, or returns
// [ErrEmptyDelta]. Withdrawals come first, so that a validator that keeps
// objects as files can replace a file with a directory, or the reverse.
func WriteDelta(ctx context.Context, w io.Writer, h Header, from, to *journal.State) error {
	out := bufio.NewWriterSize(w, 64<<10)
	line, empty := AppendStart(nil, KindDelta, h), true
	for _, withdrawals := range []bool{true, false} {
		for d, err := range journal.Diff(from, to) {
			if err := errors.Join(err, ctx.Err()); err != nil {
				return err
			}
			if withdrawals != (d.New == nil) {
				continue
			}
			e, err := elementOf(d)
			if err != nil {
				return err
			}
			line = e.Append(line)
			if _, err := out.Write(line); err != nil {
				return err
			}
			line, empty = line[:0], false
		}
	}
	if empty {
		return ErrEmptyDelta
	}
	_, err := out.Write(AppendEnd(line, KindDelta))
	return errors.Join(err, out.Flush())
}

func elementOf(d journal.Difference) (e Element, err error) {
	e = Element{URI: string(d.URI), Withdraw: d.New == nil}
	if d.Old != nil {
		e.OldHash = new(objstore.Hash)
		*e.OldHash, _, err = d.Old.Stat()
		if err != nil {
			return e, err
		}
	}
	if d.New != nil {
		e.Content, err = d.New.Bytes()
	}
	return e, err
}

// SumSnapshot returns the hash and size of what [WriteSnapshot] writes.
func SumSnapshot(ctx context.Context, h Header, state *journal.State) (objstore.Hash, int64, error) {
	return sum(func(w io.Writer) error { return WriteSnapshot(ctx, w, h, state) })
}

// SumDelta returns the hash and size of what [WriteDelta] writes.
func SumDelta(ctx context.Context, h Header, from, to *journal.State) (objstore.Hash, int64, error) {
	return sum(func(w io.Writer) error { return WriteDelta(ctx, w, h, from, to) })
}

func sum(write func(io.Writer) error) (objstore.Hash, int64, error) {
	hash, size := sha256.New(), new(counter)
	err := write(io.MultiWriter(hash, size))
	return objstore.Hash(hash.Sum(nil)), int64(*size), err
}

type counter int64

func (c *counter) Write(p []byte) (int, error) {
	*c += counter(len(p))
	return len(p), nil
}
