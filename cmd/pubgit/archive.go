package main

import (
	"github.com/alecthomas/kong"

	"example.org/pubgit/internal/ops"
	"example.org/pubgit/internal/ops/archive"
)

type archiveCmd struct {
	Before revision `required:"" placeholder:"REV" help:"The oldest commit to keep."`
	To     string   `required:"" placeholder:"DIR-or-URL" help:"A directory, or s3://BUCKET/PREFIX, for the bundles."`
	DryRun bool     `help:"Only show the preview."`
	Yes    bool     `short:"y" help:"Do not ask."`
	JSON   bool     `name:"json" help:"Print the preview as a JSON object, and then the result as another."`
	reasonFlag
}

func (*archiveCmd) Help() string {
	return `It shows a preview and asks. It writes git bundles, reads them back, and commits a signed checkpoint. Only then is the history deleted from the journal. It keeps all that RRDP still serves.

` + revisionHelp + `

Examples:

    pubgit archive --before "90 days ago" --to /mnt/archive/2026 --dry-run
    pubgit archive --before serial:1000 --to s3://rpki-archive/2026 --yes`
}

func (c *archiveCmd) Run(e *env) error {
	if c.Before == "" || c.To == "" {
		return usageError("--before needs a revision, and --to a directory or an s3:// URL")
	}
	dir, err := e.dir()
	if err != nil {
		return err
	}
	p, err := ops.PreviewArchive.Call(e.ctx, dir, archive.Request{Before: c.Before.portable(), To: absolutePlace(c.To)})
	if err != nil {
		return err
	}
	if err := printEither(e, c.JSON, p, p.Text); err != nil || c.DryRun {
		return err
	}
	if p.Commits == 0 {
		// An earlier run may have been cut short after its checkpoint.
		_, err := ops.Shrink.Call(e.ctx, dir, struct{}{})
		return err
	}
	if err := e.stdout.Flush(); err != nil {
		return err
	}
	if !c.Yes {
		if err := confirm(e, "Archive?", "not archived"); err != nil {
			return err
		}
	}
	return ops.Archive.Stream(e.ctx, dir, archive.Order{Last: p.Last, To: p.To, By: e.by(c.Reason)}, func(step archive.Step) error {
		return c.report(e, step)
	})
}

func (c *archiveCmd) report(e *env, step archive.Step) error {
	if step.Result == nil {
		e.say(step.Message)
		return nil
	}
	for _, line := range step.Result.Outcome() {
		e.say(line)
	}
	if c.JSON {
		return printJSON(e, step.Result)
	}
	return nil
}

// absolutePlace makes a path mean the same to a server with another working directory.
func absolutePlace(place string) string {
	if archive.IsURL(place) {
		return place
	}
	return kong.ExpandPath(place)
}

type archiveFlag struct {
	Archive []string `sep:"none" placeholder:"DIR-or-URL" help:"An archive with older history, to read as well. Repeatable."`
}

// places returns the archives in a form that a server can find too.
func (f archiveFlag) places() (places []string) {
	for _, place := range f.Archive {
		places = append(places, absolutePlace(place))
	}
	return places
}
