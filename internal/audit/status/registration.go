package status

import (
	"crypto/x509"
	"time"

	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// ServicePath is what follows the service base in a publisher's URL, before its
// handle. It is Krill's, so that publishers can move here unawares.
const ServicePath = "rfc8181/"

// A Registration describes a publisher. A setting left to the server's default is absent.
type Registration struct {
	Handle     journal.Handle  `json:"handle"`
	Base       journal.Base    `json:"base"`
	ServiceURI string          `json:"service_uri"`
	State      string          `json:"state"`
	Frozen     *journal.Freeze `json:"freeze,omitempty"`
	Referrer   journal.Handle  `json:"referrer,omitempty"`
	Objects    int64           `json:"objects"`
	Bytes      int64           `json:"bytes"`

	LastContact time.Time `json:"last_contact,omitzero"`
	LastChange  time.Time `json:"last_change,omitzero"`
	SigningTime time.Time `json:"signing_time,omitzero"`
	// Refusals is nil if there are none. [Describe] does not know them.
	Refusals *Refusals `json:"refusals,omitempty"`

	// KeyHash is the SHA-256 of its anchor's SubjectPublicKeyInfo.
	KeyHash       objstore.Hash `json:"key_sha256"`
	AnchorExpires time.Time     `json:"certificate_expires,omitzero"`
	// ServerKey is the same hash of the server's key that it is answered under.
	ServerKey objstore.Hash `json:"server_key_sha256"`

	AllowStaleCRL bool    `json:"allow_stale_crl,omitempty"`
	Check         string  `json:"check,omitempty"`
	MaxObjects    int64   `json:"max_objects,omitempty"`
	MaxBytes      int64   `json:"max_bytes,omitempty"`
	Rate          float64 `json:"rate,omitempty"`
	Burst         int     `json:"burst,omitempty"`
}

// Describe gathers what is known of a publisher in a state.
func Describe(j *journal.Journal, s *journal.State, p *journal.Publisher) (Registration, error) {
	usage, err := s.Usage(p.Handle)
	if err != nil {
		return Registration{}, err
	}
	activity := j.Activity(p.Handle)
	info := Registration{
		Handle: p.Handle, Base: p.Base, ServiceURI: ServiceURI(s.Config(), p.Handle), State: "active", Frozen: p.Frozen,
		Referrer: p.Referrer, Objects: usage.Objects, Bytes: usage.Bytes, ServerKey: s.Config().AnchorOf(p).Key,
		LastContact: activity.LastContact, LastChange: activity.LastChange, SigningTime: activity.SigningTime,
		AllowStaleCRL: p.AllowStaleCRL, Check: p.Check, MaxObjects: p.MaxObjects, MaxBytes: p.MaxBytes, Rate: p.Rate, Burst: p.Burst,
	}
	if p.Frozen != nil {
		info.State = "frozen"
	}
	if anchor, err := x509.ParseCertificate(p.Certificate); err == nil {
		info.KeyHash, info.AnchorExpires = objstore.Sum(anchor.RawSubjectPublicKeyInfo), anchor.NotAfter
	}
	return info, nil
}

// ServiceURI returns where a publisher sends its queries.
func ServiceURI(c journal.Config, h journal.Handle) string {
	return c.ServiceBase + ServicePath + string(h) + "/"
}
