package settings

import (
	"fmt"
	"reflect"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"example.org/pubgit/internal/disk/paths"
	"example.org/pubgit/internal/text/amount"
)

// A Size is a number of bytes, written as 8000000, 8MB or 256MiB.
type Size int64

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *Size) UnmarshalText(text []byte) error {
	n, err := amount.Size(string(text))
	*s = Size(n)
	return err
}

// A Share is a part of a whole from 0 to 1, written as 15% or 0.15.
type Share float64

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *Share) UnmarshalText(text []byte) error {
	n, err := amount.Share(string(text))
	*s = Share(n)
	return err
}

// Mappers make kong read values as people write them. They go by a field's type, so a new
// flag needs nothing more: any integer is a count, and any float64 a rate.
func Mappers() []kong.Option {
	options := []kong.Option{
		kong.TypeMapper(reflect.TypeFor[time.Duration](), textMapper("duration", setDuration)),
		kong.KindMapper(reflect.Float64, textMapper("number", setRate)),
		kong.KindMapper(reflect.Bool, switchMapper{}),
		kong.NamedMapper("path", kong.MapperFunc(decodePath)),
		kong.KindMapper(reflect.String, kong.MapperFunc(decodeString)),
	}
	for kind := reflect.Int; kind <= reflect.Uint64; kind++ {
		options = append(options, kong.KindMapper(kind, textMapper("number", setCount)))
	}
	return options
}

func textMapper(what string, set func(target reflect.Value, text string) error) kong.MapperFunc {
	return func(ctx *kong.DecodeContext, target reflect.Value) error {
		token, err := ctx.Scan.PopValue(what)
		if err != nil {
			return err
		}
		return set(target, token.String())
	}
}

func setDuration(target reflect.Value, text string) error {
	d, err := amount.Duration(text)
	target.SetInt(int64(d))
	return err
}

func setRate(target reflect.Value, text string) error {
	n, err := amount.Rate(text)
	target.SetFloat(n)
	return err
}

func setCount(target reflect.Value, text string) error {
	n, err := amount.Count(text)
	switch {
	case err != nil:
		return err
	case target.CanInt() && !target.OverflowInt(n):
		target.SetInt(n)
	case n < 0:
		return fmt.Errorf("%.80q must not be negative", text)
	case target.CanUint() && !target.OverflowUint(uint64(n)):
		target.SetUint(uint64(n))
	default:
		return fmt.Errorf("%.80q is too large", text)
	}
	return nil
}

// decodeString takes one of a flag's fixed words in any case, and leaves other text alone.
func decodeString(ctx *kong.DecodeContext, target reflect.Value) error {
	if err := ctx.Scan.PopValueInto("string", target.Addr().Interface()); err != nil {
		return err
	}
	if word := strings.ToLower(strings.TrimSpace(target.String())); ctx.Value.Enum != "" && ctx.Value.EnumMap()[word] {
		target.SetString(word)
	}
	return nil
}

// decodePath is kong's own, which would make a path of a URL.
func decodePath(ctx *kong.DecodeContext, target reflect.Value) error {
	var path string
	if err := ctx.Scan.PopValueInto("file", &path); err != nil {
		return err
	}
	if err := paths.Local(path); err != nil {
		return err
	}
	if path != "-" {
		path = kong.ExpandPath(path)
	}
	target.SetString(path)
	return nil
}

type switchMapper struct{}

func (switchMapper) IsBool() bool { return true }

func (switchMapper) Decode(ctx *kong.DecodeContext, target reflect.Value) error {
	if ctx.Scan.Peek().Type != kong.FlagValueToken {
		target.SetBool(true)
		return nil
	}
	on, err := amount.Switch(ctx.Scan.Pop().String())
	target.SetBool(on)
	return err
}
