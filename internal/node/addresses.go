package node

import (
	"fmt"
	"net/url"
	"path"
	"strings"

	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/codec/rrdpxml"
	"example.org/pubgit/journal"
)

// Config checks the plan's bases and puts them in their stored form.
func (p Plan) Config() (c journal.Config, err error) {
	var bases []journal.Base
	for _, typed := range append([]string{p.RsyncBase}, p.MoreRsyncBases...) {
		base, err := journal.ParseBase(typed)
		if err != nil {
			return c, fmt.Errorf("the rsync base: %w", err)
		}
		bases = append(bases, base)
	}
	c.RsyncBase, c.MoreRsyncBases = bases[0], bases[1:]
	c.RRDPBase, c.NotificationName, err = parseRRDPBase(p.RRDPBase)
	if err != nil {
		return c, fmt.Errorf("the RRDP base: %w", err)
	}
	c.ServiceBase, err = ParseServiceBase(p.ServiceBase)
	if err != nil {
		return c, err
	}
	return c, c.CheckAddresses()
}

// parseRRDPBase reads a folder's URL, or that of an XML file in it, which is then the
// notification. name is empty for the usual one.
func parseRRDPBase(typed string) (base, name string, err error) {
	base, err = parseWebBase(typed)
	folder, name := path.Split(typed)
	if err != nil || strings.HasSuffix(folder, "://") || !strings.EqualFold(path.Ext(name), ".xml") {
		return base, "", err
	}
	if name == rrdpxml.NotificationPath {
		return folder, "", nil
	}
	return folder, name, nil
}

// ParseServiceBase puts the address that publishers reach in its stored form.
func ParseServiceBase(typed string) (string, error) {
	base, err := parseWebBase(typed)
	if err != nil {
		return "", fmt.Errorf("the service base: %w", err)
	}
	if strings.HasSuffix(base, "/"+status.ServicePath) {
		return strings.TrimSuffix(base, status.ServicePath), nil
	}
	return base, nil
}

func parseWebBase(s string) (string, error) {
	s = strings.TrimSuffix(s, "/") + "/"
	u, err := url.Parse(s)
	switch {
	case !strings.Contains(s, "://"):
		return "", fmt.Errorf("%q is not an https or http URL: put https:// before it", s)
	case err != nil:
		return "", err
	case (u.Scheme != "https" && u.Scheme != "http") || u.Hostname() == "":
		return "", fmt.Errorf("%q is not an https or http URL", s)
	case u.User != nil || u.String() != s || strings.ContainsAny(s, `?#%&'"<>`) || strings.Contains(u.Path, "/.") || strings.Contains(u.Path, "//"):
		return "", fmt.Errorf("%q must be only a lower-case scheme, a host and a plain path", s)
	}
	return s, nil
}
