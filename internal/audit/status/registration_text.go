package status

import (
	"fmt"
	"io"
	"strconv"
	"text/tabwriter"
	"time"

	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/internal/text/printable"
)

func stamp(t time.Time) string {
	if t.IsZero() {
		return "never"
	}
	return phrase.Stamp(t)
}

// A Table prints publishers in columns.
type Table struct{ *tabwriter.Writer }

// NewTable starts a table, which its Flush method ends.
func NewTable(w io.Writer) Table {
	t := Table{tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)}
	_, _ = fmt.Fprintln(t, "HANDLE\tSTATE\tOBJECTS\tBYTES\tLAST CONTACT\tBASE") // buffered until Flush
	return t
}

// Add adds a row.
func (t Table) Add(r Registration) error {
	_, err := fmt.Fprintf(t, "%s\t%s\t%d\t%d\t%s\t%s\n", r.Handle, r.State, r.Objects, r.Bytes, stamp(r.LastContact), r.Base)
	return err
}

// WriteText prints a line for each thing that is known or set.
func (r Registration) WriteText(w io.Writer) error {
	out := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	row := func(name, value string) {
		if value != "" && value != "0" && value != "false" {
			_, _ = fmt.Fprintf(out, "%s:\t%s\n", name, printable.Line(value)) // buffered until Flush
		}
	}
	row("handle", string(r.Handle))
	row("base", string(r.Base))
	row("service URI", r.ServiceURI)
	row("state", r.State)
	if f := r.Frozen; f != nil {
		row("frozen", stamp(f.Since)+" by "+f.Operator)
		row("reason", f.Reason)
	}
	row("referred by", string(r.Referrer))
	row("content", phrase.Count(r.Objects, "object")+", "+phrase.Count(r.Bytes, "byte"))
	row("last contact", stamp(r.LastContact))
	row("last change", stamp(r.LastChange))
	row("last signing time", stamp(r.SigningTime))
	row("key SHA-256", r.KeyHash.String())
	row("certificate expires", stamp(r.AnchorExpires))
	row("server's key", r.ServerKey.String())
	row("allow stale CRL", strconv.FormatBool(r.AllowStaleCRL))
	row("check", r.Check)
	row("max objects", strconv.FormatInt(r.MaxObjects, 10))
	row("max bytes", strconv.FormatInt(r.MaxBytes, 10))
	row("rate", strconv.FormatFloat(r.Rate, 'f', -1, 64))
	row("burst", strconv.Itoa(r.Burst))
	r.Refusals.rows(row)
	return out.Flush()
}
