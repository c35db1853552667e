package cluster

import (
	"context"
	"crypto/ed25519"
	"io"
	"net"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"

	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/cluster/bucket"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
	"example.org/pubgit/rrdp"
)

// A Home is where a node's repository lives: on its own disk, as [Alone], or in a
// bucket that it shares with others, as a [Node]. It is the only way in which an open
// node, its server and its commands deal with a cluster.
type Home interface {
	// InBucket reports whether other nodes may share the repository.
	InBucket() bool

	// CommitPoint is what the journal must be opened on. Nil means its own refs.
	CommitPoint() objstore.CommitPoint
	// Attach gives the home the journal, once that is open.
	Attach(*journal.Journal)
	// EachPack visits the packs that are kept elsewhere, to mend damage from.
	EachPack(ctx context.Context, visit func(pack io.Reader) (more bool)) error
	// ConfigureRRDP sets the options by which the RRDP writer learns of other nodes.
	ConfigureRRDP(*rrdp.Options) error
	// CheckApart fails if public files at u would lie among the repository's own.
	CheckApart(u bucket.URL) error

	// Listen makes the node reachable for others, and Start has it follow them. A
	// server gives Start the address from Listen, and a single command gives "".
	Listen(advertise, listen string, public net.Listener) (Listeners, error)
	Start(ctx context.Context, address string) error
	// Resign hands the writing over to another node, and Close ends all work.
	Resign()
	Close()

	// Sync takes in every commit that was acknowledged before the call.
	Sync(context.Context) error
	// AfterCatchingUp lets next see all that any node had shown before a request came.
	// serving ends when the server does.
	AfterCatchingUp(serving context.Context, next http.Handler) http.Handler

	// ToWriter has a request answered by the node that writes, and PeerHandler is the
	// other end. AsWriter does the same for a command that no server runs.
	ToWriter(local http.Handler) http.Handler
	PeerHandler(local http.Handler) http.Handler
	AsWriter(context.Context, Change) error
	// AskWriter sends a request to the writer if that is another node, and waits for none.
	// A failure is not reported.
	AskWriter(context.Context, Change)
	// Confirm fails unless this node is the writer at some moment during the call.
	Confirm(context.Context) error
	// OfferKey gives other nodes time to collect a staged key, before the writer rotates
	// to it, and returns how many did.
	OfferKey(ctx context.Context, next ed25519.PublicKey) (nodes int, err error)
	// NoteFailure is told why an authentic query failed.
	NoteFailure(error)

	// Status is nil without a bucket.
	Status() *status.Cluster
	// Readiness says why a load balancer should leave the node out, if it should, and
	// gives lines to follow the answer. need is the value of "for" in /readyz.
	Readiness(need string) (problem, detail string)
	prometheus.Collector
}

// InBucket implements [Home].
func (*Node) InBucket() bool { return true }

// ConfigureRRDP implements [Home].
func (n *Node) ConfigureRRDP(options *rrdp.Options) error {
	options.Writes, options.Refresh, options.Sightings = n.Writes, n.Sync, n.Board()
	return nil
}

// CheckApart implements [Home].
func (n *Node) CheckApart(u bucket.URL) error { return bucket.CheckApart(u, n.member.Store) }
