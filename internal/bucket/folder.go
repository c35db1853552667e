package bucket

import (
	"bytes"
	"cmp"
	"context"
	"crypto/md5"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go"
	"github.com/aws/smithy-go/logging"
	"golang.org/x/sync/errgroup"
)

const (
	// parallel is how many requests one job makes at once.
	parallel = 8
	// slowestUpload, in bytes a second, gives a large object its time.
	slowestUpload = 256 << 10
	// maxFailures in a row end a request. Throttling does not count.
	maxFailures = 4
	// maxSmallObject bounds what is read whole without a known size.
	maxSmallObject = 16 << 20
)

// errConflict says that somebody else's write came first.
var errConflict = errors.New("another node wrote first")

// A folder is the S3 requests on the keys below one prefix.
type folder struct {
	url    URL
	client *s3.Client
	// patience is how long one attempt may go unanswered. A request, with its
	// repeats, gets twice that.
	patience time.Duration
}

func openFolder(ctx context.Context, u URL, patience time.Duration) (*folder, error) {
	transport := awshttp.NewBuildableClient().WithTransportOptions(func(t *http.Transport) { t.MaxIdleConnsPerHost = 4 * parallel })
	cfg, err := config.LoadDefaultConfig(ctx, config.WithHTTPClient(transport), config.WithLogger(logging.Nop{}))
	if err != nil {
		return nil, fmt.Errorf("reading the AWS settings: %w", err)
	}
	client := s3.NewFromConfig(cfg, func(o *s3.Options) {
		o.Region = cmp.Or(o.Region, "us-east-1")
		o.UsePathStyle = o.BaseEndpoint != nil
		// Many other stores know only Content-MD5, which put sends.
		o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired
		o.ResponseChecksumValidation = aws.ResponseChecksumValidationWhenRequired
		// Whether a conditional write may be sent again is for swap to decide.
		o.Retryer, o.RetryMaxAttempts = aws.NopRetryer{}, 0
	})
	return &folder{u, client, patience}, nil
}

func (f *folder) key(name string) *string { return aws.String(f.url.prefix + name) }

// statusOf returns the HTTP status behind an error, or 0 if there was no answer.
func statusOf(err error) int {
	if e, ok := errors.AsType[*awshttp.ResponseError](err); ok && e.Response != nil {
		return e.HTTPStatusCode()
	}
	return 0
}

func codeOf(err error) string {
	if e, ok := errors.AsType[smithy.APIError](err); ok {
		return e.ErrorCode()
	}
	return ""
}

func isMissing(err error) bool {
	return statusOf(err) == http.StatusNotFound && codeOf(err) != "NoSuchBucket"
}

// isBusy reports a store that is there, and asks for the request again later.
func isBusy(err error) bool {
	status := statusOf(err)
	return status == http.StatusServiceUnavailable || status == http.StatusTooManyRequests || status == http.StatusConflict
}

func isTransient(err error) bool {
	status := statusOf(err)
	if errors.Is(err, errConflict) || status == http.StatusNotImplemented {
		return false
	}
	return status < 300 || status >= 500 || status == http.StatusRequestTimeout || isBusy(err) || codeOf(err) == "RequestTimeout"
}

// retry repeats attempt, with growing pauses, while that may help.
func (f *folder) retry(ctx context.Context, verb, name string, attempt func() error) error {
	start, failures := time.Now(), 0
	for pause := 20 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		err := attempt()
		if err == nil {
			return nil
		}
		if !isBusy(err) {
			failures++
		}
		if !isTransient(err) || failures == maxFailures || time.Since(start) >= 2*f.patience || !sleep(ctx, pause/2+rand.N(pause)) {
			return fmt.Errorf("%s %s/%s: %w", verb, f.url, name, err)
		}
	}
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return ctx.Err() == nil
	}
}

// An object is one version of a small object. The zero value is its absence.
type object struct {
	body []byte
	etag string
}

// getOnce returns known itself if the store says that nothing has changed.
func (f *folder) getOnce(ctx context.Context, name string, known object) (object, error) {
	ctx, cancel := context.WithTimeout(ctx, f.patience)
	defer cancel()
	in := &s3.GetObjectInput{Bucket: &f.url.bucket, Key: f.key(name)}
	if known.etag != "" {
		in.IfNoneMatch = &known.etag
	}
	out, err := f.client.GetObject(ctx, in)
	switch {
	case statusOf(err) == http.StatusNotModified:
		return known, nil
	case isMissing(err):
		return object{}, nil
	case err != nil:
		return object{}, err
	}
	defer out.Body.Close()
	body, err := io.ReadAll(io.LimitReader(out.Body, maxSmallObject))
	if err == nil && aws.ToString(out.ETag) == "" {
		err = errors.New("the store sent no ETag")
	}
	return object{body, aws.ToString(out.ETag)}, err
}

// open starts a download, which fails once it stalls.
func (f *folder) open(ctx context.Context, name string) (body io.ReadCloser, err error) {
	err = f.retry(ctx, "reading", name, func() error {
		ctx, cancel := context.WithCancel(ctx)
		stall := time.AfterFunc(f.patience, cancel)
		defer stall.Stop()
		out, err := f.client.GetObject(ctx, &s3.GetObjectInput{Bucket: &f.url.bucket, Key: f.key(name)})
		if err != nil {
			cancel()
			return err
		}
		body = &download{out.Body, stall, 2 * f.patience, cancel}
		return nil
	})
	return body, err
}

type download struct {
	body     io.ReadCloser
	stall    *time.Timer
	patience time.Duration
	cancel   context.CancelFunc
}

func (d *download) Read(p []byte) (int, error) {
	d.stall.Reset(d.patience)
	defer d.stall.Stop()
	return d.body.Read(p)
}

func (d *download) Close() error {
	defer d.cancel()
	return d.body.Close()
}

// putOnce sends body with the headers and conditions of in.
func (f *folder) putOnce(ctx context.Context, name string, body *io.SectionReader, in s3.PutObjectInput) (etag string, err error) {
	sum := md5.New()
	if _, err := io.Copy(sum, io.NewSectionReader(body, 0, body.Size())); err != nil {
		return "", err
	}
	ctx, cancel := context.WithTimeout(ctx, f.patience+time.Duration(body.Size()/slowestUpload)*time.Second)
	defer cancel()
	in.Bucket, in.Key = &f.url.bucket, f.key(name)
	in.Body, in.ContentLength = io.NewSectionReader(body, 0, body.Size()), aws.Int64(body.Size())
	in.ContentMD5 = aws.String(base64.StdEncoding.EncodeToString(sum.Sum(nil)))
	out, err := f.client.PutObject(ctx, &in)
	if err != nil {
		return "", err
	}
	return aws.ToString(out.ETag), nil
}

// put writes an object whose name only ever has these contents.
func (f *folder) put(ctx context.Context, name string, body *io.SectionReader, in s3.PutObjectInput) error {
	return f.retry(ctx, "writing", name, func() error {
		_, err := f.putOnce(ctx, name, body, in)
		return err
	})
}

func section(data []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data)))
}

// swap replaces old by body, which no other write may have. With errConflict the
// write can no longer happen, though it may have and been replaced already.
// After any other error it may even happen later, until old is replaced.
func (f *folder) swap(ctx context.Context, name string, old object, body []byte, in s3.PutObjectInput) (written object, err error) {
	err = f.retry(ctx, "writing", name, func() error {
		if old.etag == "" {
			in.IfNoneMatch = aws.String("*")
		} else {
			in.IfMatch = aws.String(old.etag)
		}
		etag, err := f.putOnce(ctx, name, section(body), in)
		refused := statusOf(err) == http.StatusPreconditionFailed || isMissing(err)
		if (err == nil && etag != "") || (err != nil && !refused && !isTransient(err)) {
			written = object{body, etag}
			return err
		}
		// Even a refusal may be due to an earlier attempt of this same write, so
		// only the object can tell. All attempts have one condition: at most one
		// of them lands.
		now, readErr := f.getOnce(ctx, name, object{})
		switch {
		case readErr != nil:
			return readErr
		case bytes.Equal(now.body, body):
			written = now
			return nil
		case !bytes.Equal(now.body, old.body):
			return errConflict
		case refused || err == nil:
			old = now
			return errors.New("the store did not take a write whose condition holds")
		}
		return err
	})
	return written, err
}

// list visits the names that start with prefix, a page at a time.
func (f *folder) list(ctx context.Context, prefix string, visit func(name string)) error {
	pages := s3.NewListObjectsV2Paginator(f.client, &s3.ListObjectsV2Input{Bucket: &f.url.bucket, Prefix: f.key(prefix)})
	for pages.HasMorePages() {
		err := f.retry(ctx, "listing", prefix, func() error {
			ctx, cancel := context.WithTimeout(ctx, 10*f.patience)
			defer cancel()
			page, err := pages.NextPage(ctx)
			if err != nil {
				return err
			}
			for _, o := range page.Contents {
				visit(strings.TrimPrefix(aws.ToString(o.Key), f.url.prefix))
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// remove deletes one by one: stores disagree on the checksum of a bulk delete.
func (f *folder) remove(ctx context.Context, names ...string) error {
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(parallel)
	for _, name := range names {
		g.Go(func() error {
			return f.retry(ctx, "deleting", name, func() error {
				ctx, cancel := context.WithTimeout(ctx, f.patience)
				defer cancel()
				_, err := f.client.DeleteObject(ctx, &s3.DeleteObjectInput{Bucket: &f.url.bucket, Key: f.key(name)})
				if isMissing(err) {
					return nil
				}
				return err
			})
		})
	}
	return g.Wait()
}
