package api

import (
	"bufio"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"example.org/pubgit/internal/ops"
	"example.org/pubgit/internal/ops/publishers"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
	"example.org/pubgit/publish/setup"
)

// trustAnchor is the handle to which Krill gives the rsync base itself.
const trustAnchor = "ta"

type publisherList struct {
	Publishers []listedPublisher `json:"publishers"`
}

type listedPublisher struct {
	Handle journal.Handle `json:"handle"`
}

func (a *api) list(c call) error {
	all, err := a.node.Journal.Head().Publishers()
	if err != nil {
		return err
	}
	list := publisherList{[]listedPublisher{}}
	for _, p := range all {
		list.Publishers = append(list.Publishers, listedPublisher{p.Handle})
	}
	writeJSON(c.w, http.StatusOK, list)
	return nil
}

type publisherRequest struct {
	Handle      string  `json:"publisher_handle"`
	Certificate string  `json:"id_cert"`
	Tag         *string `json:"tag"`
}

// asXML returns the publisher_request that "pubgit publisher add" would be given.
func (r publisherRequest) asXML() ([]byte, error) {
	if _, err := journal.ParseHandle(r.Handle); err != nil {
		return nil, badJSON("publisher_handle: " + err.Error())
	}
	der, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(r.Certificate), ""))
	if err != nil || len(der) == 0 {
		return nil, badJSON("id_cert must be a certificate in base64")
	}
	request := setup.PublisherRequest{Handle: r.Handle, Tag: r.Tag, Anchor: &x509.Certificate{Raw: der}}
	xml, err := request.Marshal()
	if err == nil {
		_, err = setup.ParsePublisherRequest(xml)
	}
	if err != nil {
		return nil, withCause(http.StatusBadRequest, "rfc-8183-xml", err.Error())
	}
	return xml, nil
}

func (a *api) add(c call) error {
	body, err := readJSON[publisherRequest](c)
	if err != nil {
		return err
	}
	xml, err := body.asXML()
	if err != nil {
		return err
	}
	request := publishers.AddRequest{XML: xml, By: c.by}
	if body.Handle == trustAnchor {
		request.Base = string(a.node.Journal.Head().Config().RsyncBase)
	}
	out, err := ops.AddPublisher.OnWriter(c.Context(), a.node, request)
	if says(err, journal.ErrPublisherExists) {
		return duplicatePublisher(journal.Handle(body.Handle))
	}
	if says(err, journal.ErrObjectsWouldMove) {
		return general(http.StatusBadRequest, `its base has objects already, so only "pubgit publisher add" can register it: `+err.Error())
	}
	if err != nil {
		return err
	}
	for _, warning := range out.Warnings {
		a.node.Log.Warn(warning, "publisher", body.Handle)
	}
	return writeResponse(c, out.Response)
}

func (a *api) remove(c call) error {
	h, err := c.handle()
	if err != nil {
		return err
	}
	_, err = ops.RemovePublisher.OnWriter(c.Context(), a.node, publishers.RemoveRequest{Handle: h, Moved: journal.WithdrawMoved, By: c.by})
	return orUnknown(h, err)
}

// handle returns the one in the path.
func (c call) handle() (journal.Handle, error) {
	h, err := journal.ParseHandle(c.PathValue("handle"))
	if err != nil {
		return "", unknownPublisher(journal.Handle(fmt.Sprintf("%.255s", c.PathValue("handle"))))
	}
	return h, nil
}

func orUnknown(h journal.Handle, err error) error {
	if says(err, journal.ErrUnknownPublisher) {
		return unknownPublisher(h)
	}
	return err
}

type repositoryResponse struct {
	Certificate []byte `json:"id_cert"`
	Handle      string `json:"publisher_handle"`
	ServiceURI  string `json:"service_uri"`
	Repository  struct {
		Base         string `json:"sia_base"`
		Notification string `json:"rrdp_notification_uri"`
	} `json:"repo_info"`
	// Tag is always null, as Krill's is.
	Tag *string `json:"tag"`
}

func writeResponse(c call, xml []byte) error {
	r, err := setup.ParseRepositoryResponse(xml)
	if err != nil {
		return err
	}
	reply := repositoryResponse{Certificate: r.Anchor.Raw, Handle: r.Handle, ServiceURI: r.ServiceURI}
	reply.Repository.Base, reply.Repository.Notification = r.Base, r.NotificationURI
	writeJSON(c.w, http.StatusOK, reply)
	return nil
}

func (a *api) response(c call) ([]byte, error) {
	h, err := c.handle()
	if err != nil {
		return nil, err
	}
	xml, err := publishers.Response(c.Context(), a.node, h)
	return xml, orUnknown(h, err)
}

func (a *api) responseJSON(c call) error {
	xml, err := a.response(c)
	if err != nil {
		return err
	}
	return writeResponse(c, xml)
}

func (a *api) responseXML(c call) error {
	xml, err := a.response(c)
	if err != nil {
		return err
	}
	c.w.Header().Set("Content-Type", "application/xml")
	_, _ = c.w.Write(xml) // it fails only if the client has gone
	return nil
}

func (a *api) details(c call) error {
	h, err := c.handle()
	if err != nil {
		return err
	}
	head := a.node.Journal.Head()
	p, err := head.Publisher(h)
	if err != nil {
		return orUnknown(h, err)
	}
	c.w.Header().Set("Content-Type", "application/json")
	reply := &watchedWriter{Writer: c.w}
	err = writeDetails(reply, head, p)
	if err != nil && reply.begun {
		return errors.Join(errBrokeOff, err)
	}
	return err
}

type watchedWriter struct {
	io.Writer
	begun bool
}

func (w *watchedWriter) Write(p []byte) (int, error) {
	w.begun = true
	return w.Writer.Write(p)
}

// writeDetails holds one object at a time, for a publisher may have hundreds of megabytes.
// Handles and URIs have no character that JSON must escape.
func writeDetails(w io.Writer, state *journal.State, p *journal.Publisher) error {
	anchor, err := x509.ParseCertificate(p.Certificate)
	if err != nil {
		return fmt.Errorf("the certificate of %s: %w", p.Handle, err)
	}
	identity, err := json.Marshal(struct {
		Key         []byte        `json:"public_key"`
		Certificate []byte        `json:"base64"`
		Hash        objstore.Hash `json:"hash"`
	}{anchor.RawSubjectPublicKeyInfo, p.Certificate, objstore.Sum(p.Certificate)})
	if err != nil {
		return err
	}
	out := bufio.NewWriterSize(w, 64<<10) // it keeps its first error
	_, _ = fmt.Fprintf(out, `{"handle":"%s","id_cert":%s,"base_uri":"%s","current_files":[`, p.Handle, identity, p.Base)
	var entry []byte
	separator := ""
	for o, err := range state.Owned(p.Handle) {
		if err != nil {
			return err
		}
		data, err := o.Bytes()
		if err != nil {
			return err
		}
		entry = fmt.Appendf(entry[:0], `%s{"uri":"%s","base64":"`, separator, o.URI)
		entry = append(base64.StdEncoding.AppendEncode(entry, data), `"}`...)
		if _, err := out.Write(entry); err != nil {
			return err
		}
		separator = ","
	}
	_, _ = out.WriteString("]}\n")
	return out.Flush()
}
