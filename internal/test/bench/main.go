// Command bench is scripts/bench: it drives the real pubgit binary, and Krill's
// publication server, over loopback HTTP, and prints ratios as a Markdown table.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/alecthomas/kong"
)

// A bench is one run.
type bench struct {
	Pubgit     string   `required:"" hidden:""`
	Work       string   `type:"path" help:"Folder for the servers' data; it needs 70 GB on a real disk. If given it is kept, and a later run reuses Krill's loaded data and the long history. The default is a temporary folder."`
	Only       []string `enum:"registry,wide,history,tenfold,hostile,hold,prepare" default:"registry,wide,history,tenfold,hostile,hold" help:"Parts to run: registry, wide, history, tenfold, hostile, hold; or prepare, which only makes what a later run reuses."`
	Krill      bool     `default:"true" negatable:"" help:"Compare with Krill."`
	Publishers int      `default:"10000" help:"Publishers in the registry workload, with 25 objects each."`
	Times      int      `default:"10" help:"How many times the registry the part tenfold loads. Each takes 6 GB."`
	Hostile    string   `placeholder:"TEXT" help:"In the part hostile, run only the kinds whose name has this text."`
	Commits    int      `default:"1000000" help:"Commits in the long history."`

	ctx     context.Context
	rows    []row
	running []*process
	// base holds the registry's figures, for the tenfold one to be held against.
	base figures
}

// A failure ends the run. Servers are stopped on the way out.
type failure struct{ error }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

func main() {
	log.SetFlags(log.Ltime)
	b := new(bench)
	kong.Parse(b, kong.Name("scripts/bench"))
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	b.ctx = ctx
	err := b.run()
	stop()
	b.print()
	if err != nil {
		log.Fatal(err)
	}
}

func (b *bench) run() (err error) {
	if runtime.GOOS != "linux" {
		return errors.New("the benchmark runs only on Linux: it reads the servers' memory and processor time from /proc")
	}
	if b.Work == "" {
		b.Work, err = os.MkdirTemp("/var/tmp", "pubgit-bench-")
		if err != nil {
			return err
		}
		defer os.RemoveAll(b.Work)
	}
	defer func() {
		for _, p := range b.running {
			p.kill()
		}
		r := recover()
		if f, ok := r.(failure); ok {
			err = f.error
		} else if r != nil {
			panic(r)
		}
	}()
	check(os.MkdirAll(b.Work, 0o755))
	check(os.Chmod(b.Work, 0o755)) // nginx reads from it as another user
	for program, from := range map[string]string{"nginx": "Debian's nginx-light", "wrk": "Debian's wrk", "krill": "cargo install --locked krill --version 0.16.0, or give --no-krill"} {
		if _, err := exec.LookPath(program); err != nil && (b.Krill || program != "krill") && slices.ContainsFunc(b.Only, needsPeers) {
			return fmt.Errorf("%s is not on PATH; it comes from %s", program, from)
		}
	}
	loadIdentity(b.path("identity.json"))
	for _, part := range []struct {
		name string
		run  func()
	}{{"prepare", b.prepare}, {"registry", b.registry}, {"wide", b.wide}, {"history", b.history}, {"tenfold", b.tenfold}, {"hostile", b.hostile}, {"hold", b.hold}} {
		if slices.Contains(b.Only, part.name) {
			log.Print("part: ", part.name)
			part.run()
		}
	}
	return nil
}

func needsPeers(part string) bool { return part != "hostile" && part != "hold" }

func (b *bench) prepare() {
	if b.Krill {
		b.loadedKrill()
	}
	b.aged(b.Commits)
}

func (b *bench) path(name ...string) string {
	return filepath.Join(append([]string{b.Work}, name...)...)
}

// A row is one ratio, and the figures behind it.
type row struct {
	measure, ours, against string
	ratio, target          float64
	// atLeast says that a higher ratio is better. A zero target is none.
	atLeast bool
}

func (r row) String() string {
	target, verdict := "", ""
	if r.target > 0 {
		target, verdict = fmt.Sprintf("%s %g", map[bool]string{true: "≥", false: "≤"}[r.atLeast], r.target), "met"
		if r.ratio != r.target && r.atLeast != (r.ratio > r.target) {
			verdict = "**missed**"
		}
	}
	return fmt.Sprintf("| %s | %s | %s | %.3g | %s | %s |", r.measure, r.ours, r.against, r.ratio, target, verdict)
}

func (b *bench) add(r row) {
	log.Print(r)
	b.rows = append(b.rows, r)
}

// compare adds a row of two times, which should be at most target apart.
func (b *bench) compare(measure string, ours time.Duration, name string, theirs time.Duration, target float64) {
	b.add(row{measure: measure, ours: brief(ours), against: name + " " + brief(theirs), ratio: float64(ours) / float64(theirs), target: target})
}

func brief(d time.Duration) string {
	if d < time.Second {
		return fmt.Sprintf("%.3g ms", d.Seconds()*1000)
	}
	return fmt.Sprintf("%.3g s", d.Seconds())
}

func megabytes(n int64) string { return fmt.Sprintf("%.0f MB", float64(n)/1e6) }

func (b *bench) print() {
	if len(b.rows) == 0 {
		return
	}
	version := func(program, flag string) string {
		out, _ := exec.Command(program, flag).CombinedOutput()
		return strings.TrimSpace(string(out))
	}
	field := func(path, pattern string) string {
		text, _ := os.ReadFile(path)
		if m := regexp.MustCompile(pattern).FindSubmatch(text); m != nil {
			return string(m[1])
		}
		return "unknown"
	}
	fmt.Printf("%s; %s; %s\n", runtime.Version(), version("krill", "--version"), version("nginx", "-v"))
	fmt.Printf("%d cores of %s; %s of memory\n\n", runtime.NumCPU(), field("/proc/cpuinfo", `model name\s*: (.*)`), field("/proc/meminfo", `MemTotal:\s*(.*)`))
	fmt.Println("| Measure | pubgit | Against | Ratio | Target | |\n|---|---|---|---|---|---|")
	for _, r := range b.rows {
		fmt.Println(r)
	}
}
