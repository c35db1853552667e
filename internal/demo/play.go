package demo

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"path"
	"time"

	"example.org/pubgit/internal/demo/democa"
	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/ops"
	"example.org/pubgit/internal/ops/publishers"
	"example.org/pubgit/internal/text/printable"
	"example.org/pubgit/journal"
	"example.org/pubgit/publish"
	"example.org/pubgit/publish/cms"
	"example.org/pubgit/publish/setup"
)

// A player is a CA and its client.
type player struct {
	*democa.CA
	client *publish.Client
}

// play is all that the CAs do. They reach the server only as real ones would.
func (d *demo) play(ctx context.Context, n *node.Node) error {
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: d.roots}}
	defer transport.CloseIdleConnections()
	var players []player
	for _, ca := range d.world.hierarchy.CAs() {
		client, err := d.enrol(ctx, n, ca.Name(), &http.Client{Transport: transport})
		if err != nil {
			return fmt.Errorf("setting up %s: %w", ca.Name(), err)
		}
		players = append(players, player{ca, client})
		d.sync(ctx, players[len(players)-1], "")
	}
	// The first is the anchor. The last makes the mistake, and then keeps still,
	// so that a rollback is all it takes to mend it.
	busy, careless := players[1:len(players)-1], players[len(players)-1]
	if d.HoldLoss > 0 {
		busy = busy[:1]
		if err := d.stageMigration(ctx, n, players[2:]); err != nil {
			return err
		}
	} else if !d.world.Staged {
		if err := d.stageMistake(ctx, n, careless); err != nil {
			return err
		}
	}
	if err := publishNow(ctx, n); err != nil {
		return err
	}
	// The locator comes last, so that whoever waits for it finds all in place.
	h := d.world.hierarchy
	if err := durable.WriteFile(d.path("demo.tal"), h.TAL("https://"+d.world.Address+anchorPath, h.CertificateURI()), 0o644); err != nil {
		return err
	}
	if err := d.printHints(n, careless.CA); err != nil {
		return err
	}
	return d.keepChanging(ctx, players, busy)
}

// enrol does the exchange of RFC 8183, unless an earlier run has.
func (d *demo) enrol(ctx context.Context, n *node.Node, name string, web *http.Client) (*publish.Client, error) {
	identity, err := d.world.identity(name)
	if err != nil {
		return nil, err
	}
	if _, err := n.Journal.Head().Publisher(journal.Handle(name)); err != nil {
		request, err := (&setup.PublisherRequest{Handle: name, Anchor: identity.Certificate}).Marshal()
		if err != nil {
			return nil, err
		}
		_, err = ops.AddPublisher.Call(ctx, d.Dir, publishers.AddRequest{XML: request, By: journal.Attribution{Operator: d.Operator}})
		if err != nil {
			return nil, err
		}
	}
	text, err := ops.PublisherResponse.Call(ctx, d.Dir, journal.Handle(name))
	if err != nil {
		return nil, err
	}
	response, err := setup.ParseRepositoryResponse(text)
	if err != nil {
		return nil, err
	}
	signer, err := cms.NewSigner(identity, democa.Key(0), cms.SignerOptions{})
	return publish.NewClient(signer, response, publish.ClientOptions{HTTPClient: web}), err
}

// sync publishes a CA's files. A refusal, as after a freeze, is part of the show.
func (d *demo) sync(ctx context.Context, p player, news string) {
	if _, err := p.client.Sync(ctx, p.Files()); err != nil && ctx.Err() == nil {
		news = "was refused: " + err.Error()
	}
	d.tell(ctx, p, news)
}

func (d *demo) tell(ctx context.Context, p player, news string) {
	if news != "" && ctx.Err() == nil {
		_, _ = fmt.Fprintf(d.Log, "%s %s: %s\n", time.Now().UTC().Format(time.TimeOnly), p.Name(), printable.Line(news))
	}
}

func publishNow(ctx context.Context, n *node.Node) error {
	writer, err := n.RRDP()
	if err != nil {
		return err
	}
	return writer.Update(ctx)
}

// stageMistake withdraws a CA's ROAs and its manifest. Were the manifest left,
// rpki-client 8.2 would not see the repair until the next one.
func (d *demo) stageMistake(ctx context.Context, n *node.Node, p player) error {
	if err := publishNow(ctx, n); err != nil {
		return err
	}
	files := p.Files()
	maps.DeleteFunc(files, func(name string, _ []byte) bool { return path.Ext(name) == ".roa" || path.Ext(name) == ".mft" })
	if _, err := p.client.Sync(ctx, files); err != nil {
		return err
	}
	d.world.Staged = true
	return d.world.save()
}

// stageMigration has some CAs issue valid manifests without their ROAs, which no rollback
// could take back from validators. Afterwards the CAs are mended, but do not publish.
func (d *demo) stageMigration(ctx context.Context, n *node.Node, players []player) error {
	if err := publishNow(ctx, n); err != nil {
		return err
	}
	for _, p := range players {
		payloads := p.Payloads()
		if err := p.SetROAs(nil); err != nil {
			return err
		}
		emptied := p.Files()
		if err := errors.Join(p.SetROAs(payloads), d.world.save()); err != nil {
			return err
		}
		if _, err := p.client.Sync(ctx, emptied); err != nil {
			d.tell(ctx, p, "was refused: "+err.Error())
		}
	}
	return nil
}

// change has a CA do a day's work, and says what. Among so few ROAs, each one that was
// removed would start a hold.
func (d *demo) change(p player, random *rand.Rand) string {
	if d.HoldLoss == 0 {
		return p.Churn(random).Text
	}
	p.Reissue()
	return "reissued its manifest"
}

func (d *demo) keepChanging(ctx context.Context, all, busy []player) error {
	var ticks <-chan time.Time
	if d.Every > 0 {
		ticks = time.Tick(d.Every)
	} else {
		lines := make(chan time.Time)
		ticks = lines
		go func() {
			for in := bufio.NewScanner(d.In); in.Scan(); {
				lines <- time.Now()
			}
		}()
	}
	random := rand.New(rand.NewPCG(rand.Uint64(), 0))
	reissue := time.Tick(democa.ManifestLifetime / 2)
	for turn := 0; ; turn++ {
		var news string
		changed := all
		select {
		case <-ctx.Done():
			return nil
		case <-ticks:
			changed = busy[turn%len(busy):][:1]
			news = d.change(changed[0], random)
		case <-reissue:
			for _, p := range all {
				p.Reissue()
			}
		}
		if err := d.world.save(); err != nil {
			return err
		}
		for _, p := range changed {
			d.sync(ctx, p, news)
		}
	}
}
