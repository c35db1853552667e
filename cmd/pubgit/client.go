package main

import (
	"fmt"
	"time"

	"example.org/pubgit/internal/client"
	"example.org/pubgit/internal/disk/paths"
	"example.org/pubgit/internal/text/printable"
	"example.org/pubgit/objstore"
	"example.org/pubgit/publish"
	"example.org/pubgit/publish/setup"
)

type clientCmd struct {
	Init      clientInitCmd      `cmd:"" help:"Make a publisher's identity in the data directory, and print its publisher_request."`
	Configure clientConfigureCmd `cmd:"" help:"Take in the repository_response."`
	List      clientListCmd      `cmd:"" help:"List this publisher's objects at the repository."`
	Sync      clientSyncCmd      `cmd:"" help:"Make the repository match a folder, in one query."`
}

func (*clientCmd) Help() string {
	return `Examples:

    pubgit client init --data north --handle north > request.xml
    pubgit publisher add --data server request.xml > response.xml
    pubgit client configure --data north response.xml
    pubgit client sync --data north ./objects --watch`
}

func openClientHome(e *env) (*client.Home, error) {
	dir, err := e.dir()
	if err != nil {
		return nil, err
	}
	return client.Open(string(dir))
}

type clientInitCmd struct {
	Handle string `help:"The handle to ask for. The default is the one asked for before, or \"publisher\"."`
}

func (c *clientInitCmd) Run(e *env) error {
	dir, err := e.dir()
	if err != nil {
		return err
	}
	home, created, err := client.Init(string(dir), time.Now())
	if err != nil {
		return err
	}
	request, err := home.Request(c.Handle)
	if err != nil {
		return err
	}
	if !created {
		e.say("Kept the identity that " + string(dir) + " already has.")
	}
	e.say(`Give this request to the repository's operator, and the answer to "pubgit client configure".`)
	_, err = e.stdout.Write(request)
	return err
}

type clientConfigureCmd struct {
	Response string `arg:"" help:"The repository_response file, or - for standard input."`
	TLSCA    string `name:"tls-ca" aliases:"ca-file" placeholder:"FILE" help:"Certificates to trust for the repository's TLS from now on, in place of the system's. Also --ca-file."`
}

func (c *clientConfigureCmd) Run(e *env) error {
	home, err := openClientHome(e)
	if err != nil {
		return err
	}
	data, err := e.readFile(c.Response)
	if err != nil {
		return err
	}
	response, err := setup.ParseRepositoryResponse(data)
	if err != nil {
		return fmt.Errorf("%s: %w", c.Response, err)
	}
	if c.TLSCA != "" {
		if err := home.TrustTLS(c.TLSCA); err != nil {
			return err
		}
	}
	if err := home.Configure(response); err != nil {
		return err
	}
	if expiry := response.Anchor.NotAfter; expiry.Before(time.Now()) {
		e.say("warning: the repository's BPKI certificate expired on " + expiry.Format(time.DateOnly) + "; its key is trusted all the same")
	}
	e.say("This client publishes below " + response.Base + " through " + response.ServiceURI)
	return nil
}

type clientFlags struct {
	TLSCA string `name:"tls-ca" aliases:"ca-file" placeholder:"FILE" help:"Certificates to trust for the repository's TLS, this time only. Also --ca-file."`
	JSON  bool   `help:"Print one JSON object a line."`
}

func (f clientFlags) connect(e *env) (*client.Home, *publish.Client, error) {
	home, err := openClientHome(e)
	if err != nil {
		return nil, nil, err
	}
	c, err := home.Client(f.TLSCA)
	return home, c, err
}

type clientListCmd struct{ clientFlags }

type listedObject struct {
	URI  string        `json:"uri"`
	Hash objstore.Hash `json:"hash"`
}

func (c *clientListCmd) Run(e *env) error {
	_, repository, err := c.connect(e)
	if err != nil {
		return err
	}
	objects, err := repository.List(e.ctx)
	if err != nil {
		return client.Explain(err)
	}
	for _, o := range objects {
		line := func() string { return fmt.Sprintf("%s  %s\n", o.Hash, printable.Line(o.URI)) }
		if err := printEither(e, c.JSON, listedObject(o), line); err != nil {
			return err
		}
	}
	return nil
}

type clientSyncCmd struct {
	Folder     string        `arg:"" help:"The folder that stands for the publisher's base. Names that start with a dot are passed over."`
	DryRun     bool          `xor:"mode" help:"Print the changes without making them."`
	Watch      bool          `xor:"mode" help:"Keep running, and sync after each change."`
	AllowEmpty bool          `help:"Withdraw every object if the folder has no files."`
	Settle     time.Duration `default:"500ms" help:"With --watch, how long the folder must be quiet before a sync."`
	Resync     time.Duration `default:"10m" help:"With --watch, the time between syncs when nothing seems to change."`
	clientFlags
}

func (c *clientSyncCmd) Run(e *env) error {
	if c.Settle <= 0 || c.Resync <= 0 {
		return usageError("--settle and --resync must be over 0")
	}
	if err := paths.Local(c.Folder); err != nil {
		return usageError(err.Error())
	}
	home, repository, err := c.connect(e)
	if err != nil {
		return err
	}
	folder := &client.Folder{Path: c.Folder, AllowEmpty: c.AllowEmpty, Home: home}
	if !c.Watch {
		changes, err := folder.Sync(e.ctx, repository, c.DryRun)
		if err != nil {
			return client.Explain(err)
		}
		c.print(e, changes)
		return nil
	}
	quiet := false // once it is known that all is well
	return folder.Watch(e.ctx, repository, client.WatchOptions{
		Settle: c.Settle, Resync: c.Resync,
		Report: func(changes []client.Change, err error, retryIn time.Duration) {
			if len(changes) > 0 || err == nil && !quiet {
				c.print(e, changes)
			}
			quiet = err == nil
			if err != nil {
				e.say(fmt.Sprintf("pubgit: %v; trying again in %v", client.Explain(err), retryIn))
			}
		},
	})
}

// print leaves a failure of standard output to be reported when the command ends.
func (c *clientSyncCmd) print(e *env, changes []client.Change) {
	count := map[string]int{}
	for _, change := range changes {
		count[change.Op]++
		_ = printEither(e, c.JSON, change, func() string { return fmt.Sprintf("%-8s  %s\n", change.Op, printable.Line(change.URI)) })
	}
	summary := fmt.Sprintf("%d published, %d updated, %d withdrawn.", count["publish"], count["update"], count["withdraw"])
	switch {
	case len(changes) == 0:
		e.say("The repository already matches the folder.")
	case c.DryRun:
		e.say("Dry run, nothing was changed. There would be " + summary)
	default:
		e.say(summary)
	}
}
