package api

import (
	"encoding/json"
	"errors"
	"path"
	"sync"
	"time"

	"github.com/google/uuid"

	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/pace"
	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

const (
	// A count that took over cheapCount is reused for restFactor times as long, up to maxRest,
	// whatever changes. So callers without a token get about a twentieth of a core.
	cheapCount = 20 * time.Millisecond
	restFactor = 20
	maxRest    = 30 * time.Second
)

// A census counts each publisher's objects and manifests, once for all callers.
type census struct {
	journal *journal.Journal

	mu   sync.Mutex
	last *tally
	// restUntil is when callers without a token may next cause a count.
	restUntil time.Time
	failure   error
	// manifests has what the last count read, so that the next reads only new ones.
	manifests map[objstore.ID]validity
}

// A tally is the result of one count. It never changes.
type tally struct {
	commit     objstore.ID
	serial     *journal.Serial
	publishers []publisherTally
	// stats and metrics are the replies, ready to send.
	stats, metrics []byte
}

type publisherTally struct {
	handle     journal.Handle
	Objects    int64           `json:"objects"`
	Size       int64           `json:"size"`
	Manifests  []manifestTally `json:"manifests"`
	lastUpdate time.Time
}

type manifestTally struct {
	URI journal.URI `json:"uri"`
	validity
}

// A validity is zero for an object that is no manifest.
type validity struct {
	ThisUpdate time.Time `json:"this_update"`
	NextUpdate time.Time `json:"next_update"`
}

// recent returns a tally that may be up to maxRest old.
func (c *census) recent() (*tally, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Now().After(c.restUntil) {
		c.update()
	}
	return c.last, c.failure
}

// current returns the tally of the newest commit.
func (c *census) current() (*tally, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.update()
	return c.last, c.failure
}

func (c *census) update() {
	serial, head := c.journal.LastSerial(), c.journal.Head()
	if c.last != nil && c.last.commit == head.Commit().ID && c.last.serial == serial {
		return
	}
	start := time.Now()
	c.last, c.failure = c.count(head, serial)
	if took := time.Since(start); took > cheapCount {
		c.restUntil = time.Now().Add(min(restFactor*took, maxRest))
	}
}

func (c *census) count(head *journal.State, serial *journal.Serial) (*tally, error) {
	all, err := head.Publishers()
	if err != nil {
		return nil, err
	}
	t := &tally{commit: head.Commit().ID, serial: serial}
	seen := make(map[objstore.ID]validity, len(c.manifests))
	pacer := pace.New()
	for _, p := range all {
		pacer.GiveWay()
		counted, err := c.countPublisher(head, p.Handle, seen)
		if err != nil {
			return nil, err
		}
		t.publishers = append(t.publishers, counted)
	}
	c.manifests, t.metrics = seen, t.encodeMetrics()
	t.stats, err = t.encodeStats(head.Config())
	if err != nil {
		return nil, err
	}
	return t, nil
}

func (c *census) countPublisher(head *journal.State, h journal.Handle, seen map[objstore.ID]validity) (publisherTally, error) {
	footprint, err := head.Footprint(h)
	if err != nil {
		return publisherTally{}, err
	}
	// Krill works the size out from base64, and so rounds each object up to three bytes.
	p := publisherTally{handle: h, Objects: footprint.Objects, Size: footprint.Base64Bytes / 4 * 3, Manifests: []manifestTally{}}
	for o, err := range head.Owned(h) {
		if err != nil {
			return p, err
		}
		if path.Ext(string(o.URI)) != rpki.KindManifest.Extension() {
			continue
		}
		v, err := c.validityOf(o)
		if errors.Is(err, damage.ErrDamaged) {
			continue // status reports it, and the others' figures are still of use
		}
		if err != nil {
			return p, err
		}
		seen[o.ID()] = v
		if v == (validity{}) {
			continue
		}
		p.Manifests = append(p.Manifests, manifestTally{o.URI, v})
		if v.ThisUpdate.After(p.lastUpdate) {
			p.lastUpdate = v.ThisUpdate
		}
	}
	return p, nil
}

func (c *census) validityOf(o journal.Object) (validity, error) {
	if v, known := c.manifests[o.ID()]; known {
		return v, nil
	}
	data, err := o.Bytes()
	if err != nil {
		return validity{}, err
	}
	decoded, err := rpki.Decode(data)
	if err != nil || decoded.Manifest == nil {
		return validity{}, nil
	}
	return validity{decoded.Manifest.ThisUpdate.UTC(), decoded.Manifest.NextUpdate.UTC()}, nil
}

func (t *tally) encodeStats(config journal.Config) ([]byte, error) {
	stats := struct {
		Publishers map[journal.Handle]publisherTally `json:"publishers"`
		Session    string                            `json:"session"`
		Serial     uint64                            `json:"serial"`
		LastUpdate *time.Time                        `json:"last_update"`
		RsyncBase  journal.Base                      `json:"rsync_base"`
		RRDPBase   string                            `json:"rrdp_base"`
	}{Publishers: map[journal.Handle]publisherTally{}, Session: uuid.Nil.String(), RsyncBase: config.RsyncBase, RRDPBase: config.RRDPBase}
	for _, p := range t.publishers {
		stats.Publishers[p.handle] = p
	}
	if t.serial != nil {
		stats.Session, stats.Serial, stats.LastUpdate = t.serial.Session, t.serial.Number, &t.serial.Time
	}
	return json.Marshal(stats)
}
