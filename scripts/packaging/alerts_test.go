package packaging

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/buckettest"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/pubgittest"
	"example.org/pubgit/internal/test/kit/rpkitest"
	"example.org/pubgit/internal/test/kit/testenv"
	"example.org/pubgit/internal/test/kit/witnesstest"
)

func TestMain(m *testing.M) { pubgittest.Main(m) }

func read(t *testing.T, path string) string {
	t.Helper()
	return string(must.Return(os.ReadFile(path))(t))
}

// all returns the first group of each match, of which there must be some.
func all(t *testing.T, pattern, text string) (found []string) {
	t.Helper()
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	if len(found) == 0 {
		t.Fatalf("nothing matches %s", pattern)
	}
	return found
}

const manual = "../../docs/monitoring.md"

func TestAlertRules(t *testing.T) {
	t.Parallel()
	testenv.Run(t, "promtool", "check", "rules", "alerts.yml")
	testenv.Run(t, "promtool", "test", "rules", "alerts_test.yml")
	for _, alert := range all(t, `- alert: (\w+)`, read(t, "alerts.yml")) {
		if !strings.Contains(read(t, "alerts_test.yml"), "- alertname: "+alert+"\n") {
			t.Errorf("no unit test has %s fire", alert)
		}
		if !strings.Contains(read(t, manual), "`"+alert+"`") {
			t.Errorf("the manual lacks %s", alert)
		}
	}
}

// observerMetrics follows a server through a new session, which is flagged.
func observerMetrics(t *testing.T, source *pubgittest.Site) string {
	s := pubgittest.NewSite(t)
	p := pubgittest.Start(t, s.Command("import", "rrdp", source.NotificationURL(), "--init", "--follow", "--interval", "50ms",
		"--ca-file", source.Root, "--audit-listen", strings.TrimPrefix(s.AuditURL, "http://")))
	p.Until("a serial", func() bool { return strings.Contains(p.Output(), "Observe serial") })
	source.Run("rrdp", "reset")
	p.Until("the new session", func() bool { return strings.Contains(p.Output(), "new-session") })
	return string(must.Return(s.Fetch(s.AuditURL + "/metrics"))(t))
}

// TestRealMetrics scrapes a server that has TLS, a bucket, a witness, a manifest and a hold,
// and an observer that has flagged its source, and so every metric there is.
func TestRealMetrics(t *testing.T) {
	t.Parallel()
	s := pubgittest.NewSite(t)
	s.Env = buckettest.Start(t).Env()
	s.Init("rsync://rpki.example/repo/", "--store", "s3://"+buckettest.Bucket+"/alerts")
	s.Env = append(s.Env, "SSL_CERT_FILE="+s.Root)
	witness, policy := witnesstest.Start(t, "one"), filepath.Join(t.TempDir(), "policy")
	must.Succeed(t, os.WriteFile(policy, []byte(witness.Line+"quorum one\n"), 0o644))
	s.Serve("--public-check-interval", "100ms", "--witness-policy", policy)
	aspen := s.AddPublisher("aspen")
	point := rpkitest.NewPoint("", "aspen").Fill(1)
	must.Return(aspen.Sync(t.Context(), point.Seal()))(t)
	testenv.Eventually(t, "a serial of it", func() bool { return len(s.Snapshot(s.Notification())) > 0 })
	testenv.Eventually(t, "a check of the public URL", func() bool {
		return strings.Contains(string(must.Return(s.Fetch(s.AuditURL+"/metrics"))(t)), "pubgit_public_up 1")
	})
	s.Run("rrdp", "hold")
	// A sync withdraws the ROA, which is not among these changes.
	must.Return(aspen.Sync(t.Context(), point.Seal()))(t)
	metrics := ""
	for _, scraped := range []string{string(must.Return(s.Fetch(s.AuditURL + "/metrics"))(t)), observerMetrics(t, s)} {
		lint := exec.Command(testenv.Program(t, "promtool"), "check", "metrics")
		lint.Stdin = strings.NewReader(scraped)
		if out, err := lint.CombinedOutput(); err != nil {
			t.Errorf("promtool check metrics: %v\n%s", err, out)
		}
		metrics += scraped
	}
	for _, selector := range all(t, `(pubgit_\w+(\{[^}]*\})?)`, read(t, "alerts.yml")) {
		name, matchers, _ := strings.Cut(selector, "{")
		// A misspelt label keeps an alert as quiet as a misspelt name does.
		for _, label := range append(regexp.MustCompile(`\w+="[^"]*"`).FindAllString(matchers, -1), "") {
			if !regexp.MustCompile(`(?m)^` + name + `[{ ].*` + regexp.QuoteMeta(label)).MatchString(metrics) {
				t.Errorf("the rules use %s, and the server has no such series", selector)
			}
		}
	}
	for _, name := range all(t, `# TYPE pubgit_(\w+)`, metrics) {
		if !strings.Contains(read(t, manual), "`"+name+"`") {
			t.Errorf("the manual lacks pubgit_%s", name)
		}
	}
}
