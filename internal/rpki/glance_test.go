package rpki_test

import (
	"slices"
	"testing"

	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/internal/test/kit/rpkitest"
)

// glanceAgrees reports whether data is a ROA. A glance may also read one whose certificate is malformed.
func glanceAgrees(t *testing.T, data []byte) bool {
	payloads, issuer := rpki.GlanceAtROA(data)
	o, err := rpki.Decode(data)
	if err != nil {
		return false
	}
	if o.ROA == nil && payloads == nil {
		return false
	}
	if o.ROA == nil || !slices.Equal(payloads, o.ROA.Payloads) || issuer != o.Signer.Certificate.IssuerKey {
		t.Errorf("a glance gives %v of %s, and Decode %+v", payloads, issuer, o)
	}
	return true
}

func TestAGlanceAgreesWithDecode(t *testing.T) {
	roas := 0
	for _, data := range rpkitest.Sample(t, "2658-snapshot.xml") {
		if glanceAgrees(t, data) {
			roas++
		}
	}
	if roas == 0 || !glanceAgrees(t, sample(t, "ripe.roa")) {
		t.Error("the samples have no ROA")
	}
}

func FuzzGlanceAtROA(f *testing.F) {
	for _, data := range rpkitest.NewPoint("", "key").Fill(1).Seal() {
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) { glanceAgrees(t, data) })
}
