package demo

import (
	"net/url"
	"os"
	"strings"
	"text/template"

	"example.org/pubgit/internal/demo/democa"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/journal"
)

var hints = template.Must(template.New("").Parse(`pubgit is running, and four CAs are publishing to it. Press Ctrl-C to stop.

  Data        {{.Dir}}{{if .Temporary}} (deleted at the end; --data DIR keeps it){{end}}
  RRDP        {{.Notification}}
{{- if .Audit}}
  Web pages   {{.Audit}}/
{{- end}}

In another terminal, look around:

  export PUBGIT_DATA={{.Dir}}
  {{.Program}} status
  {{.Program}} log
  {{.Program}} show HEAD
{{if .Held}}
After a bad migration, south and west have issued valid manifests without their ROAs.
The server holds that back from validators. See what they would lose, and undo it:

  {{.Program}} status
  {{.Program}} rollback --held
  {{.Program}} log --kind hold
{{else if .Bad}}
{{.Careless}} has withdrawn its ROAs and manifest by mistake. Find the commit, and undo it:

  {{.Program}} log --prefix {{.Prefix}}
  {{.Program}} rollback --publisher {{.Careless}} --to {{.Bad}}~1

To see such a loss held before validators get it, run "{{.Program}} demo --hold-loss 15%".
{{end}}
Prove the history{{if .Audit}}, as an auditor would{{end}}:
{{if .Audit}}
  git clone {{.Audit}}/journal.git $PUBGIT_DATA/clone
  {{.Program}} verify --repo $PUBGIT_DATA/clone
{{else}}
  {{.Program}} verify
{{end}}
Validate it with rpki-client, and again later to see it take deltas:

  install -d{{if .Root}} -o _rpki-client{{end}} $PUBGIT_DATA/cache $PUBGIT_DATA/out
  SSL_CERT_FILE=$PUBGIT_DATA/tls.pem /usr/sbin/rpki-client -c -t $PUBGIT_DATA/demo.tal -d $PUBGIT_DATA/cache $PUBGIT_DATA/out
  cat $PUBGIT_DATA/out/csv
{{- if .Bad}}

It complains of {{.Careless}}'s manifest until you have rolled back.
{{- end}}

Serve the rsync tree too:

  rsync --daemon --no-detach --address 127.0.0.1 --port {{.RsyncPort}} --config $PUBGIT_DATA/rsyncd.conf

`))

func (d *demo) printHints(n *node.Node, careless *democa.CA) error {
	rsyncBase, err := url.Parse(d.world.RsyncBase)
	if err != nil {
		return err
	}
	data := struct {
		Dir, Program, Notification, Audit, RsyncPort, Careless, Prefix, Bad string
		Temporary, Root, Held                                               bool
	}{
		Dir: phrase.ShellWord(string(d.Dir)), Program: d.Program, Notification: n.Journal.Head().Config().RRDPBase + "notification.xml",
		RsyncPort: rsyncBase.Port(), Careless: careless.Name(), Prefix: careless.Payloads()[0].Prefix.String(),
		Temporary: d.temporary, Root: os.Geteuid() == 0,
	}
	if d.listeners.Audit != nil {
		data.Audit = "http://" + reachable(d.listeners.Audit).String()
	}
	hold, err := n.Journal.Head().Hold()
	if err != nil {
		return err
	}
	data.Held = hold.Lasts() && hold.Percent > 0
	if a := n.Journal.Activity(journal.Handle(careless.Name())); d.HoldLoss == 0 && a.LastFlagged != 0 && a.LastFlagged == a.LastQuery {
		bad, err := n.Journal.CommitAt(a.LastFlagged)
		if err != nil {
			return err
		}
		data.Bad = bad.ID.String()[:12]
	}
	// One write, so that no news of a change lands in the middle.
	var text strings.Builder
	if err := hints.Execute(&text, data); err != nil {
		return err
	}
	_, err = d.Out.Write([]byte(text.String()))
	return err
}
