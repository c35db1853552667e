package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/alecthomas/kong"
)

// manpageCmd prints pubgit(1) for the packages. It is made from the grammar, so it
// cannot differ from --help. The library mango-kong would leave out the help of
// arguments, and date the page today, so that a release could not be reproduced.
type manpageCmd struct {
	Date int64 `env:"SOURCE_DATE_EPOCH" placeholder:"SECONDS" help:"The page's date, in Unix time. The default is now."`
}

func (*manpageCmd) Help() string { return examples("pubgit manpage | man -l -") }

func (*manpageCmd) leavesDataAlone() {}

func (c *manpageCmd) Run(e *env) error {
	date := time.Now()
	if c.Date != 0 {
		date = time.Unix(c.Date, 0)
	}
	return e.print(manpage(newParser(new(globals), commands()).Model, date))
}

const manpageHead = `.TH PUBGIT 1 %s pubgit "User Commands"
.SH NAME
pubgit \- RPKI publication server with a provable history in git
.SH SYNOPSIS
.B pubgit
.I command
.RI [ flags ]
.SH DESCRIPTION
`

const manpageTail = `.SH FILES
.TP
.I /var/lib/pubgit
The data directory of the packaged service.
.TP
.I DIR/pubgit.toml
The server's settings, where DIR is the data directory.
.TP
.I /etc/default/pubgit
Variables for the packaged service.
.SH EXIT STATUS
0 for success, 1 for failure, and 2 for wrong usage.
.SH SEE ALSO
.BR git (1),
.BR rsyncd.conf (5),
.BR rpki\-client (8)
.PP
The manual starts at README.md, in the tarball or in /usr/share/doc/pubgit.
`

func manpage(app *kong.Application, date time.Time) string {
	var page roff
	fmt.Fprintf(&page, manpageHead, date.UTC().Format(time.DateOnly))
	page.paragraphs(app.Help)
	page.WriteString(".SH OPTIONS\nEvery command takes these.\n")
	page.flags(app.Node)
	page.WriteString(".SH COMMANDS\n")
	page.commands(app.Node)
	page.WriteString(manpageTail)
	return page.String()
}

// A roff is a page being written with the macros of man(7).
type roff struct{ strings.Builder }

var roffEscapes = strings.NewReplacer(`\`, `\e`, "-", `\-`, `"`, `\(dq`, "'", `\(aq`, "`", `\(ga`, "~", `\(ti`, "^", `\(ha`)

// line writes a line of text, which roff must not take for a request.
func (r *roff) line(text string) {
	if strings.HasPrefix(text, ".") {
		r.WriteString(`\&`)
	}
	r.WriteString(roffEscapes.Replace(text) + "\n")
}

// paragraphs writes help text. As in --help, an indented paragraph keeps its lines.
func (r *roff) paragraphs(text string) {
	for i, paragraph := range strings.Split(text, "\n\n") {
		if i > 0 {
			r.WriteString(".PP\n")
		}
		if !strings.HasPrefix(paragraph, " ") {
			r.line(paragraph)
			continue
		}
		r.WriteString(".nf\n")
		r.line(paragraph)
		r.WriteString(".fi\n")
	}
}

func (r *roff) item(name, help string) {
	fmt.Fprintf(r, ".TP\n.B \"%s\"\n", roffEscapes.Replace(name))
	r.line(help)
}

func (r *roff) flags(node *kong.Node) {
	for _, flag := range node.Flags {
		if flag.Hidden {
			continue
		}
		name := flag.String()
		if flag.Tag.Negatable != "" {
			name = strings.Replace(name, "--", "--[no-]", 1)
		}
		r.item(name, kong.DefaultHelpValueFormatter(flag.Value))
	}
}

// commands writes a subsection for each command below parent.
func (r *roff) commands(parent *kong.Node) {
	for _, command := range parent.Children {
		if command.Hidden {
			continue
		}
		fmt.Fprintf(r, ".SS \"pubgit %s\"\n", roffEscapes.Replace(command.Summary()))
		r.paragraphs(strings.TrimSpace(command.Help + "\n\n" + command.Detail))
		for _, argument := range command.Positional {
			r.item(argument.Summary(), argument.Help)
		}
		r.flags(command)
		r.commands(command)
	}
}
