package overlay

import (
	"context"
	"fmt"
	"log/slog"

	logging "github.com/ipfs/go-log/v2"
)

// logSubsystem is the go-log subsystem: GOLOG_LOG_LEVEL=skipgraph=debug.
const logSubsystem = "skipgraph"

// Creating the logger lists the subsystem, so that its level can be set by name.
var _ = logging.Logger(logSubsystem)

func newLogger(network string) *slog.Logger {
	return slog.New(textual{logging.SlogHandler().WithAttrs([]slog.Attr{slog.String("logger", logSubsystem), slog.String("network", network)})})
}

// textual turns errors and other values that can print themselves into text.
// go-log would reflect on their fields, and print {}.
type textual struct{ slog.Handler }

func (h textual) Handle(ctx context.Context, r slog.Record) error {
	plain := slog.NewRecord(r.Time, r.Level, r.Message, r.PC)
	for attr := range r.Attrs {
		switch value := attr.Value.Any().(type) {
		case error, fmt.Stringer:
			attr.Value = slog.StringValue(fmt.Sprint(value))
		}
		plain.AddAttrs(attr)
	}
	return h.Handler.Handle(ctx, plain)
}
