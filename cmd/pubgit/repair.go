package main

import (
	"fmt"

	"github.com/alecthomas/kong"

	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/disk/paths"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/ops/repair"
	"example.org/pubgit/internal/text/printable"
)

type repairCmd struct {
	From string `placeholder:"BACKUP-or-CLONE" help:"A backup, a clone or another data directory that may have what is lost here. It may be old."`
	Yes  bool   `short:"y" help:"Do not ask."`
	JSON bool   `name:"json" help:"Print the result as a JSON object."`
}

func (*repairCmd) Help() string {
	return `It shows what is damaged in the journal, the keys and the settings, and asks. It then mends those, and checks the indexes and the RRDP and rsync files too. It works whether or not the server is running, and never takes a branch back. The exit status is 1 if anything is left unmended.

Examples:

    pubgit repair --data /var/lib/pubgit
    pubgit repair --data /var/lib/pubgit --from /var/backups/pubgit.tar --yes`
}

func (c *repairCmd) Run(e *env) error {
	dir, err := e.dir()
	if err != nil {
		return err
	}
	if c.From != "" {
		if err := paths.Local(c.From); err != nil {
			return fmt.Errorf("--from: %w; first clone it, or download the backup", err)
		}
		c.From = kong.ExpandPath(c.From)
		if err := repair.CheckSource(c.From); err != nil {
			return fmt.Errorf("--from: %w", err)
		}
	}
	if !c.Yes {
		if goOn, err := c.preview(e, dir); !goOn {
			return err
		}
	}
	result, err := repair.Run(e.ctx, dir, c.From, e.say)
	if err != nil {
		return err
	}
	if err := c.print(e, result); err != nil {
		return err
	}
	if len(result.Unmended) == 0 {
		e.say(fmt.Sprintf("Mended %d. No damage is left.", result.MendedCount))
		return nil
	}
	e.say(fmt.Sprintf("Mended %d.", result.MendedCount))
	return fmt.Errorf("%d could not be mended. Try --from with a backup or a clone that has them; a publisher can also publish its lost object again, or withdraw it", len(result.Unmended))
}

// preview shows the damage, and reports whether to mend it.
func (c *repairCmd) preview(e *env, dir node.Dir) (bool, error) {
	found, err := repair.Preview(e.ctx, dir)
	if err != nil {
		return false, err
	}
	if len(found) == 0 {
		e.say("The journal, the keys and the settings are whole. The server checks the other files by itself; --yes checks them now.")
		return false, c.print(e, &repair.Result{Mended: []damage.Finding{}, Unmended: []damage.Finding{}})
	}
	for _, f := range found {
		if c.JSON {
			e.say("damaged: " + f.String())
		} else {
			printFinding(e, "damaged", f)
		}
	}
	if err := e.stdout.Flush(); err != nil {
		return false, err
	}
	if err := confirm(e, "Repair?", "not repaired"); err != nil {
		return false, err
	}
	return true, nil
}

func (c *repairCmd) print(e *env, result *repair.Result) error {
	if c.JSON {
		return printJSON(e, result)
	}
	if more := result.MendedCount - len(result.Mended); more > 0 {
		_, _ = fmt.Fprintf(e.stdout, "mended: %d more than are listed\n", more) // reported when the command ends
	}
	for _, f := range result.Mended {
		printFinding(e, "mended", f)
	}
	for _, f := range result.Unmended {
		printFinding(e, "NOT MENDED", f)
	}
	return nil
}

func printFinding(e *env, state string, f damage.Finding) {
	_, _ = fmt.Fprintf(e.stdout, "%s: %s\n", state, printable.Line(f.String())) // reported when the command ends
}
