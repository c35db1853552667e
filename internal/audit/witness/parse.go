package witness

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"

	"filippo.io/torchwood"
	"golang.org/x/mod/sumdb/note"

	"example.org/pubgit/internal/text/textenc"
)

// A parser reads a policy line by line.
type parser struct {
	Policy
	// named has the witnesses and groups, members those that are in a group, and keys the
	// witnesses' public keys.
	named         map[string]torchwood.Policy
	members, keys map[string]bool
}

// ParsePolicy reads a policy file, whose quorum must need a witness. [torchwood.ParsePolicy]
// gives no URLs, lets one witness count twice, takes "quorum a b" for "quorum a", and
// panics at an empty line that ends in CRLF.
func ParsePolicy(data []byte) (*Policy, error) {
	// A comment may be in any code page.
	text, notText := textenc.Decode(data)
	if notText != nil {
		text = bytes.ToValidUTF8(data, []byte(string(utf8.RuneError)))
	}
	if !bytes.Contains(text, []byte("\n")) {
		text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	}
	p := parser{named: map[string]torchwood.Policy{}, members: map[string]bool{}, keys: map[string]bool{}}
	for i, line := range strings.Split(string(text), "\n") {
		fields := fieldsOf(line)
		if notText != nil && strings.ContainsAny(strings.Join(fields, ""), "\x00\uFFFD") {
			return nil, notText
		}
		if err := p.add(fields); err != nil {
			return nil, fmt.Errorf("line %d: %w", i+1, err)
		}
	}
	if p.quorum == nil {
		return nil, errors.New("it has no quorum line")
	}
	return &p.Policy, nil
}

// fieldsOf leaves out a comment, which may also end a line. A name can have # inside.
func fieldsOf(line string) (fields []string) {
	for field := range strings.FieldsFuncSeq(line, func(r rune) bool { return r == ' ' || r == '\t' || r == '\r' || r == '\u00a0' }) {
		if field[0] == '#' {
			break
		}
		fields = append(fields, field)
	}
	return fields
}

func (p *parser) add(fields []string) error {
	if len(fields) == 0 {
		return nil
	}
	switch fields[0] {
	case "log":
		return p.addLog(fields[1:])
	case "witness":
		return p.addWitness(fields[1:])
	case "group":
		return p.addGroup(fields[1:])
	case "quorum":
		return p.setQuorum(fields[1:])
	}
	return fmt.Errorf("it starts with %.100q, and not with log, witness, group or quorum", fields[0])
}

func (p *parser) addLog(fields []string) error {
	if len(fields) != 1 && len(fields) != 2 {
		return errors.New(`write "log KEY [URL]"`)
	}
	verifier, err := note.NewVerifier(fields[0])
	if err != nil {
		return fmt.Errorf("that is no log's checkpoint_key: %w", err)
	}
	p.Logs = append(p.Logs, verifier)
	return nil
}

func (p *parser) addWitness(fields []string) error {
	if len(fields) != 2 && len(fields) != 3 {
		return errors.New(`write "witness NAME KEY [URL]"`)
	}
	verifier, err := torchwood.NewCosignatureVerifier(fields[1])
	if err != nil {
		return fmt.Errorf("that is no witness's key for Ed25519 cosignatures: %w", err)
	}
	key, err := base64.StdEncoding.DecodeString(strings.SplitN(fields[1], "+", 3)[2])
	if err != nil {
		return err
	}
	if p.keys[string(key)] {
		return fmt.Errorf("the witness %q has the key of an earlier one", fields[0])
	}
	p.keys[string(key)] = true
	w := Witness{Name: fields[0], Verifier: verifier}
	if len(fields) == 3 {
		w.URL = fields[2]
	}
	p.Witnesses = append(p.Witnesses, w)
	return p.define(w.Name, torchwood.SingleVerifierPolicy(verifier))
}

func (p *parser) addGroup(fields []string) error {
	if len(fields) < 3 {
		return errors.New(`write "group NAME THRESHOLD MEMBER..."`)
	}
	var members []torchwood.Policy
	for _, name := range fields[2:] {
		member, err := p.lookUp(name)
		if err != nil {
			return err
		}
		if p.members[name] {
			return fmt.Errorf("%q is a member twice", name)
		}
		p.members[name], members = true, append(members, member)
	}
	threshold, err := strconv.Atoi(fields[1])
	switch {
	case fields[1] == "any":
		threshold = 1
	case fields[1] == "all":
		threshold = len(members)
	case err != nil || threshold < 1 || threshold > len(members):
		return fmt.Errorf("the threshold %q is not any, all or a number from 1 to %d", fields[1], len(members))
	}
	return p.define(fields[0], torchwood.ThresholdPolicy(threshold, members...))
}

func (p *parser) setQuorum(fields []string) (err error) {
	switch {
	case len(fields) != 1:
		return errors.New(`write "quorum NAME", with one witness or group`)
	case p.quorum != nil:
		return errors.New("there is a quorum line already")
	case fields[0] == "none":
		return errors.New("this quorum needs no witness, and so would prove nothing")
	}
	p.quorum, err = p.lookUp(fields[0])
	return err
}

func (p *parser) define(name string, policy torchwood.Policy) error {
	if p.named[name] != nil || name == "none" {
		return fmt.Errorf("the name %q is taken", name)
	}
	p.named[name] = policy
	return nil
}

func (p *parser) lookUp(name string) (torchwood.Policy, error) {
	if p.named[name] == nil {
		return nil, fmt.Errorf("no earlier line defines %q", name)
	}
	return p.named[name], nil
}
