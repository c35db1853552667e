package setup_test

import (
	"fmt"
	"log"
	"time"

	"example.org/pubgit/publish/cms"
	"example.org/pubgit/publish/setup"
)

func Example() {
	key, err := cms.GenerateKey()
	if err != nil {
		log.Fatal(err)
	}
	identity, err := cms.NewIdentity(key, time.Now())
	if err != nil {
		log.Fatal(err)
	}
	file, err := (&setup.PublisherRequest{Handle: "aspen", Anchor: identity.Certificate}).Marshal()
	if err != nil {
		log.Fatal(err)
	}

	request, err := setup.ParsePublisherRequest(file)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(request.Handle)

	_, err = setup.ParseRepositoryResponse(file)
	fmt.Println(err)
	// Output:
	// aspen
	// wrong kind of file: this is a publisher_request, which a CA sends to a repository; a repository_response is needed
}
