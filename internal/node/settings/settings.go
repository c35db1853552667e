// Package settings defines the server's settings once, for its flags, its
// environment variables and its settings file. A flag beats the environment,
// which beats the file.
package settings

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"example.org/pubgit/internal/cluster"
	"example.org/pubgit/internal/validators/compat"
	"example.org/pubgit/publish"
)

// Off, as the audit address, means none.
const Off = "off"

// Settings are all that can be set for a server.
type Settings struct {
	Listen       string   `group:"Network" default:":8181" help:"Address for publishers' queries, and for RRDP unless it has its own."`
	RRDPListen   string   `group:"Network" name:"rrdp-listen" placeholder:"ADDR" help:"Address for RRDP alone."`
	AuditListen  string   `group:"Network" default:"127.0.0.1:8182" help:"Address for the web pages, git clones, metrics and health checks, or off."`
	TrustedProxy Networks `group:"Network" placeholder:"ADDRS" help:"Addresses or prefixes of reverse proxies, with commas between, whose X-Forwarded-For names the client in logs and refusals."`
	TLSCert      string   `group:"Network" name:"tls-cert" type:"path" placeholder:"FILE" help:"Certificate chain in PEM, for HTTPS on all but the audit address. Reloaded when it changes."`
	TLSKey       string   `group:"Network" name:"tls-key" type:"path" placeholder:"FILE" help:"The certificate's private key."`

	APIListen    string `group:"Admin API" name:"api-listen" placeholder:"ADDR" help:"Address for Krill's admin API, which is off without it. Beyond loopback it needs --tls-cert or --trusted-proxy."`
	APITokenFile string `group:"Admin API" name:"api-token-file" type:"path" placeholder:"FILE" help:"File with the API's bearer token, or with a name and a token on each line. A change applies at once."`

	RRDPInterval      time.Duration `group:"RRDP and rsync" name:"rrdp-interval" default:"1m" help:"Least time between serials; 0s means at once."`
	RRDPListDeltas    time.Duration `group:"RRDP and rsync" name:"rrdp-list-deltas" default:"4h" help:"How long the notification lists a delta."`
	RRDPRetain        time.Duration `group:"RRDP and rsync" name:"rrdp-retain" default:"2h" help:"How long a file is served after it was last listed."`
	RRDPSnapshotBytes Size          `group:"RRDP and rsync" name:"rrdp-snapshot-bytes" default:"4GiB" help:"Disk for old snapshots. Those that do not fit are made again on demand."`
	Rsync             bool          `group:"RRDP and rsync" default:"true" negatable:"" help:"Keep the rsync trees."`
	RsyncRetain       time.Duration `group:"RRDP and rsync" default:"2h" help:"How long an rsync tree stays after it was last current."`
	RsyncMaxTrees     int           `group:"RRDP and rsync" default:"128" help:"Most old rsync trees to keep."`

	HoldLoss Share         `group:"RRDP and rsync" default:"0%" help:"Hold a serial that would lose this share of the past hour's objects or ROA payloads; 15% is recommended. 0% turns it off."`
	HoldMax  time.Duration `group:"RRDP and rsync" default:"2h" help:"Longest that a hold lasts."`

	PublicCheckInterval time.Duration `group:"RRDP and rsync" default:"0s" help:"How often to fetch the public notification and compare it with the journal, such as 1m. 0s turns it off."`

	ArchiveAfter time.Duration `group:"Archiving" default:"0s" help:"Archive commits that are older than this, such as 90d. 0s turns it off."`
	ArchiveTo    string        `group:"Archiving" placeholder:"DIR-or-URL" help:"Where to: an absolute path, or s3://BUCKET/PREFIX."`

	WitnessPolicy string        `group:"Witnesses" type:"path" placeholder:"FILE" help:"Policy file with the witnesses that are to cosign each log checkpoint."`
	WitnessRenew  time.Duration `group:"Witnesses" default:"1m" help:"How often they cosign it again while there is no new serial."`

	Advertise  string        `group:"Cluster" placeholder:"ADDR" help:"HOST:PORT at which the other nodes reach this one; it may be the port of --listen. Without it, only those on this host can."`
	PeerListen string        `group:"Cluster" placeholder:"ADDR" help:"Address to listen on for other nodes, if it does not follow from --advertise."`
	Lease      time.Duration `group:"Cluster" default:"5s" help:"How long the writer may be silent before a standby takes over."`
	RRDPStore  string        `group:"Cluster" name:"rrdp-store" placeholder:"URL" help:"s3://BUCKET/PREFIX that gets a copy of the RRDP files, as the origin of a CDN."`

	SSHAgent string `group:"Keys" name:"ssh-agent" type:"path" placeholder:"SOCKET" help:"Socket of the ssh-agent that has a BPKI key in a token. The default is SSH_AUTH_SOCK."`

	Check           string        `group:"Watching" default:"warn" enum:"off,warn,reject" help:"What to do with a query that looks like a bad publish: off, warn or reject."`
	SilentAfter     time.Duration `group:"Watching" default:"36h" help:"How long before status calls a publisher silent."`
	ExpiryWarning   time.Duration `group:"Watching" default:"6h" help:"How long before a manifest expires status warns of it."`
	SnapshotWarning Size          `group:"Watching" default:"800MB" help:"Size of the RRDP snapshot from which status and the log warn. FORT downloads up to 1GB, and rpki-client 2GiB."`
	ScrubRate       Size          `group:"Watching" default:"16MiB" help:"How many bytes a second the search for damage may read. 0 turns it off."`
	LogLevel        string        `group:"Watching" default:"info" enum:"debug,info,warn,error" help:"Least level to log: debug, info, warn or error."`
	LogFormat       string        `group:"Watching" default:"text" enum:"text,json" help:"Form of the log on standard error: text or json."`

	MaxRequestBytes           Size          `group:"Limits" default:"256MiB" help:"Largest query."`
	MaxPDUs                   int           `group:"Limits" name:"max-pdus" default:"300000" help:"Most PDUs in a query."`
	MaxXMLDepth               int           `group:"Limits" name:"max-xml-depth" default:"16" help:"Deepest nesting of XML."`
	MaxASN1Depth              int           `group:"Limits" name:"max-asn1-depth" default:"32" help:"Deepest nesting of ASN.1 in an envelope."`
	MinObjectBytes            Size          `group:"Limits" default:"100" help:"Smallest object. rpki-client drops a repository with one under 100 bytes."`
	MaxObjectBytes            Size          `group:"Limits" default:"3999999" help:"Largest object. rpki-client 8.2 drops a repository with a larger one."`
	MaxURILength              int           `group:"Limits" name:"max-uri-length" default:"900" help:"Longest URI of a new object, up to 2048."`
	StrictNames               bool          `group:"Limits" default:"true" negatable:"" help:"Refuse a new file without an extension, and a new directory with one. Validators can drop a repository over them."`
	MaxKeyBits                int           `group:"Limits" default:"8192" help:"Largest RSA key in a publisher's certificates."`
	MaxPublisherObjects       int64         `group:"Limits" default:"1000000" help:"Most objects for one publisher."`
	MaxPublisherBytes         Size          `group:"Limits" default:"650MB" help:"Most bytes for one publisher."`
	MaxPublisherDirectories   int64         `group:"Limits" default:"100000" help:"Most directories for one publisher."`
	MaxPublisherSnapshotBytes Size          `group:"Limits" default:"900MB" help:"Most bytes of the RRDP snapshot for one publisher. FORT downloads no snapshot over 1GB."`
	MaxPublisherDailyBytes    Size          `group:"Limits" default:"16GiB" help:"Most bytes that one publisher may add to the journal in a day."`
	PublisherShare            Share         `group:"Limits" default:"0.25" help:"Share of the time that one publisher may keep the server busy while others are active; 100% for no limit."`
	PublisherRate             float64       `group:"Limits" default:"5000" help:"Most queries a second from one publisher."`
	PublisherBurst            int           `group:"Limits" default:"10000" help:"Most queries from one publisher in a burst."`
	MaxMemoryInFlight         Size          `group:"Limits" default:"512MiB" help:"Memory for all queries in flight together."`
	MaxSpoolBytes             Size          `group:"Limits" default:"2GiB" help:"Disk for all queries in flight together."`
	BodyTimeout               time.Duration `group:"Limits" default:"30s" help:"Period over which a transfer must keep up --min-body-rate."`
	MinBodyRate               Size          `group:"Limits" default:"8KiB" help:"Least bytes a second for a query or a reply."`
	HeaderTimeout             time.Duration `group:"Limits" default:"10s" help:"Time for a TLS handshake, and for a request's headers."`
	MaxConnections            int           `group:"Limits" default:"10000" help:"Most open connections on each address."`
	ShutdownTimeout           time.Duration `group:"Limits" default:"20s" help:"How long a shutdown waits for requests under way."`
}

// Validate is kong's hook for what one flag alone cannot show.
func (s *Settings) Validate() error {
	switch {
	case (s.TLSCert == "") != (s.TLSKey == ""):
		return errors.New("--tls-cert and --tls-key go together")
	case s.RRDPInterval < 0:
		return errors.New("--rrdp-interval must not be negative")
	case s.PublicCheckInterval < 0:
		return errors.New("--public-check-interval must not be negative")
	case s.HoldMax < time.Second:
		return errors.New("--hold-max must be at least 1s; to have no holds, leave out --hold-loss")
	case s.WitnessRenew < time.Second:
		return errors.New("--witness-renew must be at least 1s")
	case s.ArchiveAfter < 0:
		return errors.New("--archive-after must not be negative")
	case s.ArchiveAfter > 0 && !filepath.IsAbs(s.ArchiveTo) && !strings.HasPrefix(s.ArchiveTo, "s3://"):
		return errors.New("--archive-after needs --archive-to, with an absolute path or an s3:// URL")
	case s.PublisherShare == 0:
		return errors.New("--publisher-share must be more than zero")
	case s.Lease < cluster.MinLease:
		return fmt.Errorf("--lease must be at least %v", cluster.MinLease)
	}
	for name, value := range map[string]int64{
		"rrdp-list-deltas": int64(s.RRDPListDeltas), "rrdp-retain": int64(s.RRDPRetain), "rrdp-snapshot-bytes": int64(s.RRDPSnapshotBytes),
		"rsync-retain": int64(s.RsyncRetain), "rsync-max-trees": int64(s.RsyncMaxTrees), "silent-after": int64(s.SilentAfter),
		"header-timeout": int64(s.HeaderTimeout), "max-connections": int64(s.MaxConnections),
		"max-uri-length": int64(s.MaxURILength), "max-key-bits": int64(s.MaxKeyBits), "max-publisher-directories": s.MaxPublisherDirectories,
		"max-publisher-snapshot-bytes": int64(s.MaxPublisherSnapshotBytes), "max-publisher-daily-bytes": int64(s.MaxPublisherDailyBytes),
	} {
		if value <= 0 {
			return fmt.Errorf("--%s must be more than zero", name)
		}
	}
	return s.Limits().Validate()
}

// Limits returns the limits on queries.
func (s *Settings) Limits() publish.Limits {
	return publish.Limits{
		MaxRequestBytes: int64(s.MaxRequestBytes), MaxPDUs: s.MaxPDUs, MaxXMLDepth: s.MaxXMLDepth, MaxASN1Depth: s.MaxASN1Depth,
		MinObjectBytes: int64(s.MinObjectBytes), MaxObjectBytes: int64(s.MaxObjectBytes),
		MaxPublisherObjects: s.MaxPublisherObjects, MaxPublisherBytes: int64(s.MaxPublisherBytes),
		PublisherRate: s.PublisherRate, PublisherBurst: s.PublisherBurst,
		MaxMemoryInFlight: int64(s.MaxMemoryInFlight), MaxSpoolBytes: int64(s.MaxSpoolBytes),
		BodyTimeout: s.BodyTimeout, MinBodyRate: int64(s.MinBodyRate),
		MaxURILength: s.MaxURILength, AnyNames: !s.StrictNames, MaxKeyBits: s.MaxKeyBits,
		MaxPublisherDirectories: s.MaxPublisherDirectories, MaxPublisherSnapshotBytes: int64(s.MaxPublisherSnapshotBytes),
		MaxPublisherDailyBytes: int64(s.MaxPublisherDailyBytes), PublisherShare: float64(s.PublisherShare),
	}
}

// Rules returns the limits on one object.
func (s *Settings) Rules() compat.Rules {
	return compat.Rules{MinObjectBytes: int64(s.MinObjectBytes), MaxObjectBytes: int64(s.MaxObjectBytes), MaxURILength: s.MaxURILength, AnyNames: !s.StrictNames}
}
