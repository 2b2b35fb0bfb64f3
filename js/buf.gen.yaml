version: v2
inputs:
  - directory: ../protocol/gateway
  - directory: ../protocol/access
plugins:
  - local: protoc-gen-es
    out: src
    opt: [target=ts]
