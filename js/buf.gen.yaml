version: v2
inputs:
  - directory: ../protocol/gateway
plugins:
  - local: protoc-gen-es
    out: src
    opt: [target=ts]
