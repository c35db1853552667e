package cms_test

import (
	"fmt"
	"log"
	"time"

	"example.org/pubgit/publish/cms"
)

func Example() {
	anchorKey, err := cms.GenerateKey()
	if err != nil {
		log.Fatal(err)
	}
	eeKey, err := cms.GenerateKey()
	if err != nil {
		log.Fatal(err)
	}
	identity, err := cms.NewIdentity(anchorKey, time.Now())
	if err != nil {
		log.Fatal(err)
	}
	signer, err := cms.NewSigner(identity, eeKey, cms.SignerOptions{})
	if err != nil {
		log.Fatal(err)
	}
	signed, err := signer.Sign([]byte("<msg/>"))
	if err != nil {
		log.Fatal(err)
	}

	// The receiver has only the certificate, from the RFC 8183 exchange.
	message, err := cms.Verify(signed, identity.Certificate.Raw, cms.VerifyOptions{})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s\n", message.Content)
	// Output: <msg/>
}
