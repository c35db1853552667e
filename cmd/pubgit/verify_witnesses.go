package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"example.org/pubgit/internal/audit/verify"
	"example.org/pubgit/internal/audit/witness"
	"example.org/pubgit/internal/text/printable"
	"example.org/pubgit/internal/text/textenc"
)

type witnessFlags struct {
	WitnessPolicy string        `placeholder:"FILE" help:"Fail unless a quorum of this policy's witnesses has recently cosigned the history. It needs --checkpoint."`
	Checkpoint    string        `placeholder:"FILE-or-URL" help:"The log checkpoint with their cosignatures, which the server has at /checkpoint."`
	WitnessMaxAge time.Duration `default:"1h" help:"How old a cosignature, or a serial that none covers, may be."`
}

// A witnessStep gives the verdict on the witnesses, once there is one on the history.
type witnessStep func(dir string, report *verify.Report) *verify.Witnessed

// prepareWitnesses returns a step that gives nil without the flags. It gets the log checkpoint at once,
// because one that is got after a long run would be ahead of the clone.
func (f *witnessFlags) prepareWitnesses(e *env, bundles []string, resume bool) (witnessStep, error) {
	if f.WitnessPolicy == "" && f.Checkpoint == "" {
		return func(string, *verify.Report) *verify.Witnessed { return nil }, nil
	}
	if f.WitnessPolicy == "" || f.Checkpoint == "" {
		return nil, usageError("--witness-policy and --checkpoint go together")
	}
	if f.WitnessMaxAge <= 0 {
		return nil, usageError("--witness-max-age must be more than zero")
	}
	policy, err := f.readPolicy(e)
	if err != nil {
		return nil, usageError(fmt.Sprintf("--witness-policy %s: %v", f.WitnessPolicy, err))
	}
	checkpoint, err := f.readCheckpoint(e)
	check := verify.WitnessCheck{Policy: policy, Checkpoint: checkpoint, Time: time.Now(), MaxAge: f.WitnessMaxAge, Bundles: bundles, Resume: resume}
	return func(dir string, report *verify.Report) *verify.Witnessed {
		if err != nil {
			return &verify.Witnessed{Problem: printable.Line("getting the log checkpoint: " + err.Error())}
		}
		return check.Run(e.ctx, dir, report)
	}, nil
}

func (f *witnessFlags) readPolicy(e *env) (*witness.Policy, error) {
	text, err := e.readFile(f.WitnessPolicy)
	if err != nil {
		return nil, err
	}
	return witness.ParsePolicy(text)
}

func (f *witnessFlags) readCheckpoint(e *env) ([]byte, error) {
	if !strings.HasPrefix(f.Checkpoint, "http://") && !strings.HasPrefix(f.Checkpoint, "https://") {
		return readSavedCheckpoint(e, f.Checkpoint)
	}
	ctx, cancel := context.WithTimeout(e.ctx, time.Minute)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, f.Checkpoint, nil)
	if err != nil {
		return nil, err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, witness.MaxBytes))
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s: %s: %.200s", f.Checkpoint, response.Status, strings.TrimSpace(string(body)))
	}
	return body, err
}

// readSavedCheckpoint undoes what a shell or an editor did to the text that was signed.
func readSavedCheckpoint(e *env, path string) ([]byte, error) {
	saved, err := e.readFile(path)
	if err != nil {
		return nil, err
	}
	text, err := textenc.Decode(saved)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return []byte(strings.TrimSpace(strings.ReplaceAll(string(text), "\r\n", "\n")) + "\n"), nil
}

func witnessedText(w *verify.Witnessed) string {
	if w == nil {
		return ""
	}
	return w.Text()
}

func witnessedFailure(w *verify.Witnessed) error {
	if w == nil || w.OK {
		return nil
	}
	return errors.New("the history is not witnessed")
}
