package web_test

import (
	"context"
	"flag"
	"fmt"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/testenv"
)

var screenshots = flag.String("screenshots", "", "save a picture of each page in this directory")

func newBrowser(t *testing.T) context.Context {
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(testenv.Program(t, "chromium")), chromedp.DisableGPU,
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.Flag("no-proxy-server", true))
	allocator, stop := chromedp.NewExecAllocator(context.WithoutCancel(t.Context()), options...)
	t.Cleanup(stop)
	ctx, stop := chromedp.NewContext(allocator)
	t.Cleanup(stop)
	ctx, stop = context.WithTimeout(ctx, 4*time.Minute) // it only ends a hang
	t.Cleanup(stop)
	return ctx
}

// A look is what the browser made of a page.
type look struct {
	Title, Text, Background string
	Overflow, Injected      int
	Foreign                 []string
}

const inspect = `({
	Title: document.title,
	Text: document.body.innerText,
	Background: getComputedStyle(document.body).backgroundColor,
	Overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
	Injected: document.querySelectorAll("script, main img, [onerror]").length,
	Foreign: performance.getEntriesByType("resource").map(e => e.name).filter(n => !n.startsWith(location.origin + "/static/")),
})`

func TestInChromium(t *testing.T) {
	ctx := newBrowser(t)
	s := newIncident(t)
	server := httptest.NewServer(s.handler)
	defer server.Close()
	do := func(steps ...chromedp.Action[chromedp.Void]) {
		t.Helper()
		if err := chromedp.Do(ctx, steps...); err != nil {
			t.Fatal(err)
		}
	}
	const asText = "<script>document.title='run'</script>"
	pages := []struct{ name, path, text string }{
		{"overview", "/", asText},
		{"timeline", "/commits", asText},
		{"filter", "/commits?since=" + url.QueryEscape(hostile), "<script>"},
		{"commit", at(s.wipe), "Rolled back by"},
		{"commit-rollback", at(s.rollback), asText},
		{"commit-long", at(s.odd), "a&b='c'.html"},
		{"publishers", "/publishers", string(s.long)},
		{"publisher", "/publishers/north", asText},
		{"publisher-long", "/publishers/" + string(s.long), "c.gbr"},
		{"objects", "/objects", "c.gbr"},
		{"object", "/objects/" + s.roa.String(), "192.0.2.0/24"},
		{"object-long", "/objects/" + s.contact.String(), asText},
		{"serials", "/serials", "Delta"},
		{"serial", "/serials/2", "objects changed"},
		{"search", "/search?q=" + url.QueryEscape(hostile), asText},
		{"error", "/publishers/" + url.PathEscape(hostile), "<script>"},
	}
	views := []struct {
		name, scheme, background string
		width                    int64
	}{{"light", "light", "rgb(245, 246, 248)", 1200}, {"dark", "dark", "rgb(16, 19, 24)", 920}, {"phone", "light", "rgb(245, 246, 248)", 340}}
	if *screenshots == "" {
		views = views[:testenv.Size(1, len(views))]
	}
	for _, view := range views {
		do(chromedp.EmulateViewport(view.width, 700))
		must.Get(chromedp.Call(ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: view.scheme}}}))
		for _, p := range pages {
			do(chromedp.Navigate(server.URL + p.path))
			got := must.Get(chromedp.Run(ctx, chromedp.Evaluate[look](inspect)))
			if !strings.Contains(got.Text, p.text) {
				t.Errorf("%s lacks %q: %.1000s", p.name, p.text, got.Text)
			}
			if got.Text = ""; !strings.HasSuffix(got.Title, "pubgit") || got.Background != view.background || got.Overflow > 0 || got.Injected > 0 || len(got.Foreign) > 0 {
				t.Errorf("%s, %s: %+v", p.name, view.name, got)
			}
			if *screenshots != "" {
				picture := must.Get(chromedp.Run(ctx, chromedp.FullScreenshot(100)))
				if err := os.WriteFile(filepath.Join(*screenshots, fmt.Sprintf("%s-%s.png", view.name, p.name)), picture, 0o600); err != nil {
					t.Fatal(err)
				}
			}
		}
	}

	// The way from a prefix that went missing to the command that brings it back.
	s.rollBack("north", s.wipe)
	do(chromedp.Navigate(server.URL))
	do(chromedp.SendKeys(chromedp.CSS("[name=q]"), "192.0.2.0/24\r"), chromedp.WaitVisible(chromedp.CSS(".filters")))
	do(chromedp.Click(chromedp.CSS(".marked .id")), chromedp.Click(chromedp.CSS(".copy")))
	if selected := must.Get(chromedp.Run(ctx, chromedp.Evaluate[string]("String(getSelection())"))); !strings.HasPrefix(selected, "pubgit rollback --publisher=north --to "+short(s.good)) {
		t.Errorf("one click selected %q", selected)
	}
}
