package server

import (
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"syscall"
)

// ExplainListen words a failure to listen on the address in a flag.
func ExplainListen(flag, address string, err error) error {
	_, port, notSplit := net.SplitHostPort(address)
	_, notPort := strconv.ParseUint(address, 10, 16)
	switch {
	case notPort == nil:
		return fmt.Errorf("--%s: %q has no host; write 127.0.0.1:%[2]s for this machine alone, or :%[2]s for every address", flag, address)
	case strings.Contains(address, "://"):
		return fmt.Errorf("--%s: %.200q is a URL; write HOST:PORT, such as 127.0.0.1:8181", flag, address)
	case notSplit != nil:
		return fmt.Errorf("--%s: %.200q is not HOST:PORT, such as 127.0.0.1:8181, [::1]:8181 or :8181", flag, address)
	case errors.Is(err, syscall.EACCES):
		return fmt.Errorf("--%s: %w; port %s needs root, or the capability CAP_NET_BIND_SERVICE", flag, err, port)
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return fmt.Errorf("--%s: %w; that is not an address of this machine", flag, err)
	}
	return fmt.Errorf("--%s: %w", flag, err)
}
