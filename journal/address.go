package journal

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"
)

// KindAddress changes the repository's addresses. Its action is "add-rsync",
// "remove-rsync" or "set-service".
const KindAddress Kind = "address"

const (
	actionAddRsync    = "add-rsync"
	actionRemoveRsync = "remove-rsync"
	actionSetService  = "set-service"
)

// RsyncBases returns all of them, [Config.RsyncBase] first.
func (c Config) RsyncBases() []Base { return append([]Base{c.RsyncBase}, c.MoreRsyncBases...) }

// RsyncBaseOf returns the rsync base that contains a URI, if one does.
func (c Config) RsyncBaseOf(uri URI) (Base, bool) {
	for _, base := range c.RsyncBases() {
		if base.Contains(uri) {
			return base, true
		}
	}
	return "", false
}

// NotificationURL returns the address that publishers put in their certificates.
func (c Config) NotificationURL() string {
	return c.RRDPBase + cmp.Or(c.NotificationName, "notification.xml")
}

// Module returns the base of the rsync module that b lies in.
func (b Base) Module() Base {
	return Base(strings.Join(strings.SplitN(string(b), "/", 5)[:4], "/") + "/")
}

// hasMoreAddresses reports whether c says what a release before [addressFormat] would miss.
func (c Config) hasMoreAddresses() bool {
	return len(c.MoreRsyncBases) > 0 || c.NotificationName != "" || len(c.FormerServiceBases) > 0
}

var notificationName = regexp.MustCompile(`^[-\w~][-\w.~]*\.(?i:xml)$`)

// CheckAddresses says why the rsync bases and the notification's name cannot be those of a
// repository, or returns nil.
func (c Config) CheckAddresses() error {
	if c.NotificationName != "" && (len(c.NotificationName) > 200 || !notificationName.MatchString(c.NotificationName)) {
		return fmt.Errorf("the notification's name %.300q must be up to 200 letters, digits and -_.~, and end in .xml", c.NotificationName)
	}
	moduleName := func(b Base) string { return strings.Split(string(b), "/")[3] }
	bases := c.RsyncBases()
	for i, base := range bases {
		if parsed, err := ParseBase(string(base)); err != nil || parsed != base {
			return cmp.Or(err, fmt.Errorf("the rsync base %s lacks its final slash", base))
		}
		if i > 0 && strings.EqualFold(moduleName(base), "global") {
			return fmt.Errorf("an rsync daemon cannot have the module of %s: it keeps that name for its settings", base)
		}
		for _, other := range bases[:i] {
			if other.covers(base) || base.covers(other) {
				return fmt.Errorf("the rsync base %s overlaps %s", base, other)
			}
			if other.Module() != base.Module() && strings.EqualFold(moduleName(other), moduleName(base)) {
				return fmt.Errorf("an rsync daemon could not tell the module of %s from that of %s", base, other)
			}
		}
	}
	return nil
}

// AddRsyncBase lets publishers have bases below another rsync base.
func (j *Journal) AddRsyncBase(ctx context.Context, base Base, by Attribution) (*Commit, error) {
	return j.changeAddress(ctx, actionAddRsync, string(base), "Add the rsync base ", by)
}

// RemoveRsyncBase takes away one of [Config.MoreRsyncBases] that has no publishers and no objects.
func (j *Journal) RemoveRsyncBase(ctx context.Context, base Base, by Attribution) (*Commit, error) {
	return j.changeAddress(ctx, actionRemoveRsync, string(base), "Remove the rsync base ", by)
}

// SetServiceBase replaces the service base, which joins [Config.FormerServiceBases].
func (j *Journal) SetServiceBase(ctx context.Context, url string, by Attribution) (*Commit, error) {
	return j.changeAddress(ctx, actionSetService, url, "Change the service base to ", by)
}

func (j *Journal) changeAddress(ctx context.Context, action, address, subject string, by Attribution) (*Commit, error) {
	return j.submit(ctx, func(b *batch) (*Commit, error) {
		config, err := b.head.addressesAfter(action, address)
		if err != nil {
			return nil, err
		}
		d := b.newDraft()
		if err := d.putConfig(config, max(b.head.format, addressFormat)); err != nil {
			return nil, err
		}
		return b.commit(d, &Commit{Kind: KindAddress, Action: action, Subject: subject + address, Operator: by.Operator, Reason: by.Reason}, nil)
	})
}

// addressesAfter returns the configuration that an action leaves, or why the action is not
// allowed. The sequencer and the audit both go by it.
func (s *State) addressesAfter(action, address string) (Config, error) {
	c, base := s.config, Base(address)
	switch action {
	case actionAddRsync:
		if slices.Contains(c.RsyncBases(), base) {
			return c, fmt.Errorf("%w: %s is an rsync base already", ErrNoChange, base)
		}
		c.MoreRsyncBases = append(slices.Clip(c.MoreRsyncBases), base)
		return c, c.CheckAddresses()
	case actionRemoveRsync:
		c.MoreRsyncBases = without(c.MoreRsyncBases, base)
		return c, s.checkRemovable(base)
	case actionSetService:
		if address == c.ServiceBase {
			return c, fmt.Errorf("%w: %s is the service base already", ErrNoChange, address)
		}
		if !strings.HasSuffix(address, "/") {
			return c, fmt.Errorf("the service base %.300q lacks its final slash", address)
		}
		c.FormerServiceBases, c.ServiceBase = append(without(c.FormerServiceBases, address), c.ServiceBase), address
		return c, nil
	}
	return c, fmt.Errorf("its action %.40q is unknown to this pubgit", action)
}

func listOf(bases []Base) string {
	names := make([]string, len(bases))
	for i, base := range bases {
		names[i] = string(base)
	}
	return strings.Join(names, " or ")
}

// without returns a new list, which is nil if it is empty, as a decoded one is.
func without[T comparable](list []T, unwanted T) (rest []T) {
	for _, item := range list {
		if item != unwanted {
			rest = append(rest, item)
		}
	}
	return rest
}

func (s *State) checkRemovable(base Base) error {
	if base == s.config.RsyncBase {
		return fmt.Errorf("%s is the repository's first rsync base, which stays", base)
	}
	if !slices.Contains(s.config.MoreRsyncBases, base) {
		return fmt.Errorf("%.300q is not among the rsync bases: give %s", base, listOf(s.config.RsyncBases()))
	}
	r, err := s.registered()
	if err != nil {
		return err
	}
	if len(r.lost) > 0 {
		return fmt.Errorf("%s may be in use by a publisher whose registration is lost", base)
	}
	for _, p := range r.byHandle.Items() {
		if base.covers(p.Base) {
			return fmt.Errorf("%s is in use, by the publisher %s for one", base, p.Handle)
		}
	}
	for o, err := range s.Objects(base) {
		return cmp.Or(err, fmt.Errorf("%s still has objects, such as %s", base, o.URI))
	}
	return nil
}

// checkAddressAction does the action of a commit of [KindAddress] again.
func checkAddressAction(before, after *State) error {
	c, address := after.commit, after.config.ServiceBase
	for _, base := range slices.Concat(before.config.MoreRsyncBases, after.config.MoreRsyncBases) {
		if slices.Contains(before.config.MoreRsyncBases, base) != slices.Contains(after.config.MoreRsyncBases, base) {
			address = string(base)
		}
	}
	want, err := before.addressesAfter(c.Action, address)
	if err != nil {
		return err
	}
	if len(c.Changes) > 0 || c.Publisher != "" || len(c.Affected) > 0 || !reflect.DeepEqual(after.config, want) {
		return errors.New("it does more to the repository than " + c.Action)
	}
	if !strings.HasSuffix(c.Subject, " "+address) {
		return fmt.Errorf("its subject does not name the address %.300q", address)
	}
	return nil
}
