package witness_test

import (
	"crypto/ed25519"
	"encoding/binary"
	"strings"
	"testing"
	"unicode/utf16"

	"filippo.io/torchwood"

	"example.org/pubgit/internal/audit/witness"
	"example.org/pubgit/internal/test/kit/must"
)

func TestBadPoliciesAreRefusedWithTheirCause(t *testing.T) {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	line := func(name string) string {
		return "witness " + name + " " + must.Return(torchwood.NewCosignatureSigner(name, key))(t).Verifier().String()
	}
	for text, want := range map[string]string{
		"":                      "no quorum",
		"witness a\nquorum a\n": "line 1",
		line("a") + "\n" + line("b") + "\ngroup g 2 a b\nquorum g\n": `line 2: the witness "b" has the key of an earlier one`,
		line("a") + "\ngroup g 2 a a\nquorum g\n":                    `line 2: "a" is a member twice`,
		line("a") + "\nquorum a b\n":                                 "line 2: write",
		line("a") + "\nquorum none\n":                                "would prove nothing",
		line("a") + "\ngroup g 0 a\nquorum g\n":                      "threshold",
		"quorum a\n" + line("a"):                                     `no earlier line defines "a"`,
		"quorum caf\xe9\n":                                           "line 1: byte 0xe9 is not UTF-8",
		line("a") + "\nquorum a\n":                                   "too few",
		line("a") + " witness.test\nquorum a\n":                      "no http or https URL",
	} {
		policy, err := witness.ParsePolicy([]byte(text))
		if err == nil {
			err = policy.CheckURLs()
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: want %q, got %v", text, want, err)
		}
	}
}

func TestAPolicyIsReadAsEditorsSaveIt(t *testing.T) {
	text := "# two organisations\n\n"
	for i, name := range []string{"x#1", "x#2", "y"} {
		seed := make([]byte, ed25519.SeedSize)
		seed[0] = byte(i)
		text += "witness\t" + name + " " + must.Get(torchwood.NewCosignatureSigner(name, ed25519.NewKeyFromSeed(seed))).Verifier().String() + " https://w.test # note\n"
	}
	text += "group x any x#1 x#2\n group both all x y\nquorum both"
	windows := "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n")
	pasted := "# caf\xe9\r" + strings.NewReplacer("\n", "\r", " ", "\u00a0").Replace(text)
	wide := must.Get(binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(windows))))
	for _, data := range [][]byte{[]byte(text), []byte(windows), wide, []byte(pasted)} {
		policy := must.Return(witness.ParsePolicy(data))(t)
		policy.Witnesses[0].URL = ""
		must.Succeed(t, policy.CheckURLs())
		policy.Witnesses[1].URL = ""
		if policy.CheckURLs() == nil || policy.Witnesses[2].URL != "https://w.test" {
			t.Errorf("%q is read as %+v", data, policy)
		}
	}
}
