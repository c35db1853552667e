package bucket

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"sync"

	"github.com/aws/aws-sdk-go-v2/service/s3"
)

const (
	probesFolder = "probes/"
	probeRacers  = 4
)

// ErrUnsafe says that a store would let two nodes both believe they had written.
var ErrUnsafe = errors.New("the store does not honour conditional writes, so it cannot hold a repository")

// Probe tries the store's conditional writes on an object of its own, and
// returns [ErrUnsafe] if they fall short. Once it has passed, it does nothing.
func (b *Bucket) Probe(ctx context.Context) error {
	if b.probed.Load() {
		return nil
	}
	name := probesFolder + rand.Text()
	written, err := b.probe(ctx, name)
	if written {
		_ = b.remove(ctx, name) // or else the writer's clean-up does
	}
	if statusOf(err) == http.StatusNotImplemented {
		err = fmt.Errorf("%w: %w", ErrUnsafe, err)
	}
	b.probed.Store(err == nil)
	return err
}

func (f *folder) probe(ctx context.Context, name string) (written bool, err error) {
	write := func(old object) (object, error) {
		return f.swap(ctx, name, old, []byte(rand.Text()), s3.PutObjectInput{})
	}
	unsafe := func(how string) error { return fmt.Errorf("%s: %w: %s", f.url, ErrUnsafe, how) }
	first, err := write(object{})
	if err != nil {
		return false, err
	}
	second, err := write(first)
	if err != nil {
		return true, err
	}
	for header, stale := range map[string]object{"If-None-Match": {}, "If-Match": first} {
		if _, err := write(stale); err == nil {
			return true, unsafe("it ignored " + header)
		} else if !errors.Is(err, errConflict) {
			return true, err
		}
	}

	// Some stores check the condition, but not in one step with the write.
	results := make([]error, probeRacers)
	var racers sync.WaitGroup
	for i := range results {
		racers.Go(func() { _, results[i] = write(second) })
	}
	racers.Wait()
	winners := 0
	for _, result := range results {
		if result == nil {
			winners++
		} else if !errors.Is(result, errConflict) {
			err = result
		}
	}
	if winners > 1 || (winners == 0 && err == nil) {
		return true, unsafe(fmt.Sprintf("of %d writes on the same condition, %d succeeded", probeRacers, winners))
	}
	return true, err
}
