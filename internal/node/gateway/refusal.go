package gateway

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/watch"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/node/door"
	"github.com/skipgraph/skipgraph/internal/node/gateway/pb"
	"github.com/skipgraph/skipgraph/protocol"
)

// refusal is an error that has its code.
type refusal struct {
	code   pb.Code
	reason string
}

func (r refusal) Error() string { return r.reason }

func invalid(format string, args ...any) error {
	return refusal{pb.Code_INVALID, fmt.Sprintf(format, args...)}
}

func excluded(id peer.ID) error {
	return refusal{pb.Code_FAILED, "this gateway excludes the client; ask its operator to allow " + id.String()}
}

func refusalOf(err error) *pb.Refusal {
	r, known := errors.AsType[refusal](err)
	switch {
	case known:
	case errors.Is(err, door.ErrStranger):
		r = refusal{pb.Code_UNADMITTED, err.Error()}
	case errors.Is(err, access.ErrForbidden), errors.Is(err, access.ErrRevoked), errors.Is(err, access.ErrExpired):
		r = refusal{pb.Code_REFUSED, err.Error()}
	case errors.Is(err, records.ErrReadOnly):
		r = refusal{pb.Code_REFUSED, "this network has owner placement, where each peer hosts what it publishes, so a thin client can only read; " +
			"to publish, run a peer, or use a network with --buckets"}
	case errors.Is(err, protocol.ErrInvalid), errors.Is(err, protocol.ErrLimit):
		r = refusal{pb.Code_INVALID, err.Error()}
	case errors.As(err, new(*records.RefusedError)), errors.Is(err, watch.ErrTooWide):
		r = refusal{pb.Code_REFUSED, err.Error()}
	case errors.Is(err, context.DeadlineExceeded):
		r.reason = fmt.Sprintf("the network did not answer within %v; it is safe to try again", workTimeout)
	default:
		r.reason = err.Error()
	}
	return &pb.Refusal{Code: r.code, Reason: strings.ToValidUTF8(r.reason, "?")}
}
