version: v2
plugins:
  - local: [go, tool, protoc-gen-go]
    out: ../../internal/gateway/pb
    opt: paths=source_relative
