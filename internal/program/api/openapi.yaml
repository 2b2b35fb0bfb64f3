openapi: 3.0.3
info:
  title: skipgraph
  version: "1"
  description: |
    The HTTP API of one peer. Names are bytes: percent-encode them in
    parameters. In JSON, bytes that are not UTF-8 go in a field whose name ends
    in `_base64`. Unknown parameters, foreign origins and unknown `Host` headers
    are refused.

    In a private network, and at a peer with `--psk` or `--allow`, every operation
    needs the token, but for `/healthz`, `/readyz` and this description. So it does
    while a peer has yet to learn its network's kind.

    For a body in JSON Lines or server-sent events, the schema is that of one
    line or of one event's data.
paths:
  /v1/records:
    get:
      operationId: list
      summary: List records in order, count them, or get those of one name.
      parameters:
        - {name: name, in: query, schema: {type: string}, description: "Every publisher's record of exactly this name, or 404. Takes no bounds."}
        - $ref: "#/components/parameters/prefix"
        - $ref: "#/components/parameters/gt"
        - $ref: "#/components/parameters/gte"
        - $ref: "#/components/parameters/lt"
        - $ref: "#/components/parameters/lte"
        - $ref: "#/components/parameters/match"
        - {name: reverse, in: query, schema: {type: boolean}, description: From the greatest name down.}
        - {name: limit, in: query, schema: {type: integer, minimum: 0}, description: At most this many rows. 0 is all.}
        - $ref: "#/components/parameters/cursor"
        - $ref: "#/components/parameters/publisher"
        - $ref: "#/components/parameters/names-only"
        - $ref: "#/components/parameters/proof"
        - {name: count, in: query, schema: {type: boolean}, description: "No rows, only the trailer with their number."}
        - {name: delimiter, in: query, schema: {type: string}, description: One row for all names that share a subfolder after the prefix.}
        - $ref: "#/components/parameters/local"
        - $ref: "#/components/parameters/trace"
        - $ref: "#/components/parameters/timeout"
        - $ref: "#/components/parameters/if-match"
        - $ref: "#/components/parameters/if-none-match"
      responses:
        "200": {$ref: "#/components/responses/Listing"}
        "304": {description: "If-None-Match has the seq of the name's one record, which is its ETag."}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: put
      summary: Publish or replace this peer's record of a name.
      security: [{token: []}]
      parameters:
        - $ref: "#/components/parameters/name"
        - {name: ttl, in: query, schema: {type: string, example: 24h}, description: How long the record lasts. By default until it is deleted.}
        - {name: renewal, in: query, schema: {type: boolean}, description: "The put only prolongs the record, so watchers that have its value hear nothing. Needs ttl."}
        - {name: spare-value, in: query, schema: {type: boolean}, description: "Answer 400 if the record that this would replace has a value."}
        - $ref: "#/components/parameters/if-match"
        - $ref: "#/components/parameters/if-none-match"
        - $ref: "#/components/parameters/as"
        - $ref: "#/components/parameters/timeout"
      requestBody:
        description: The value, up to 64 KiB.
        content:
          "*/*": {schema: {type: string, format: binary}}
      responses:
        "200": {$ref: "#/components/responses/Written"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: delete
      summary: Withdraw this peer's record of a name, or all of its records under a prefix.
      security: [{token: []}]
      parameters:
        - {name: name, in: query, schema: {type: string}, description: Gives 404 if the peer has no such record.}
        - $ref: "#/components/parameters/if-match"
        - $ref: "#/components/parameters/if-none-match"
        - $ref: "#/components/parameters/prefix"
        - $ref: "#/components/parameters/as"
        - $ref: "#/components/parameters/timeout"
      responses:
        "200": {$ref: "#/components/responses/Written"}
        default: {$ref: "#/components/responses/Error"}
  /v1/records/get:
    post:
      operationId: getMany
      summary: The records of a batch of names, in their order. A name that has none gives no row.
      parameters:
        - $ref: "#/components/parameters/publisher"
        - $ref: "#/components/parameters/names-only"
        - $ref: "#/components/parameters/proof"
        - $ref: "#/components/parameters/local"
        - $ref: "#/components/parameters/trace"
        - $ref: "#/components/parameters/timeout"
      requestBody: {$ref: "#/components/requestBodies/Batch"}
      responses:
        "200": {$ref: "#/components/responses/Listing"}
        default: {$ref: "#/components/responses/Error"}
  /v1/records/put:
    post:
      operationId: putMany
      summary: Publish a batch. Of two records with one name the last wins.
      security: [{token: []}]
      parameters:
        - $ref: "#/components/parameters/as"
        - $ref: "#/components/parameters/timeout"
      requestBody: {$ref: "#/components/requestBodies/Batch"}
      responses:
        "200": {$ref: "#/components/responses/Written"}
        default: {$ref: "#/components/responses/Error"}
  /v1/records/delete:
    post:
      operationId: deleteMany
      summary: Withdraw this peer's records of a batch of names.
      security: [{token: []}]
      parameters:
        - $ref: "#/components/parameters/as"
        - $ref: "#/components/parameters/timeout"
      requestBody: {$ref: "#/components/requestBodies/Batch"}
      responses:
        "200": {$ref: "#/components/responses/Written"}
        default: {$ref: "#/components/responses/Error"}
  /v1/nearest:
    get:
      operationId: nearest
      summary: The record nearest to a name on one side, within the bounds, or 404.
      parameters:
        - $ref: "#/components/parameters/name"
        - {name: side, in: query, required: true, schema: {type: string, enum: [floor, ceiling, lower, higher]}, description: "In that order: ≤, ≥, <, >."}
        - $ref: "#/components/parameters/prefix"
        - $ref: "#/components/parameters/gt"
        - $ref: "#/components/parameters/gte"
        - $ref: "#/components/parameters/lt"
        - $ref: "#/components/parameters/lte"
        - $ref: "#/components/parameters/match"
        - $ref: "#/components/parameters/publisher"
        - $ref: "#/components/parameters/names-only"
        - $ref: "#/components/parameters/proof"
        - $ref: "#/components/parameters/local"
        - $ref: "#/components/parameters/trace"
        - $ref: "#/components/parameters/timeout"
      responses:
        "200": {$ref: "#/components/responses/Listing"}
        default: {$ref: "#/components/responses/Error"}
  /v1/watch:
    get:
      operationId: watch
      summary: Changes within the bounds, as they happen.
      parameters:
        - $ref: "#/components/parameters/prefix"
        - $ref: "#/components/parameters/gt"
        - $ref: "#/components/parameters/gte"
        - $ref: "#/components/parameters/lt"
        - $ref: "#/components/parameters/lte"
        - $ref: "#/components/parameters/match"
        - $ref: "#/components/parameters/publisher"
        - $ref: "#/components/parameters/names-only"
        - $ref: "#/components/parameters/proof"
        - {name: initial, in: query, schema: {type: boolean}, description: "Begin with the records that exist, as puts."}
        - {name: Last-Event-ID, in: header, schema: {type: string}, description: "Go on after this event of the same query, or else begin with a reset. It holds for 5 minutes, on this daemon."}
      responses:
        "200":
          description: Server-sent events, each with an id and named after its type. The first has only an id. The last is named `failure`, and holds an Error.
          content:
            text/event-stream:
              schema:
                oneOf: [{$ref: "#/components/schemas/Event"}, {$ref: "#/components/schemas/Error"}]
        default: {$ref: "#/components/responses/Error"}
  /v1/changes:
    get:
      operationId: changes
      summary: The puts and deletes that have reached this peer's mirror. Asks nobody. Outside the mirrors, 422.
      parameters:
        - {name: since, in: query, schema: {type: string}, description: "The cursor of an earlier answer, or a time in RFC 3339. By default all records, and then `synced`."}
        - $ref: "#/components/parameters/prefix"
        - $ref: "#/components/parameters/gt"
        - $ref: "#/components/parameters/gte"
        - $ref: "#/components/parameters/lt"
        - $ref: "#/components/parameters/lte"
        - $ref: "#/components/parameters/match"
        - $ref: "#/components/parameters/publisher"
        - $ref: "#/components/parameters/names-only"
        - $ref: "#/components/parameters/proof"
        - $ref: "#/components/parameters/timeout"
      responses:
        "200":
          description: Events, each record once, and then a trailer whose cursor is the next `since`.
          content:
            application/x-ndjson:
              schema:
                oneOf: [{$ref: "#/components/schemas/Event"}, {$ref: "#/components/schemas/Trailer"}]
        default: {$ref: "#/components/responses/Error"}
  /v1/export:
    get:
      operationId: export
      summary: Records and tombstones as their publishers signed them.
      parameters:
        - $ref: "#/components/parameters/prefix"
        - $ref: "#/components/parameters/local"
        - $ref: "#/components/parameters/timeout"
      responses:
        "200":
          description: A first line, the signed rows, and a trailer with `count` and `complete`.
          content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/ExportLine"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/import:
    post:
      operationId: import
      summary: Store an export. Each record keeps its publisher, and none replaces a newer version. In a private network only for an admin.
      security: [{token: []}]
      parameters:
        - $ref: "#/components/parameters/timeout"
      requestBody:
        description: One export of up to 10,000 rows and 64 MiB. If it is cut off, is of another network or has a forged row, the answer is 400 with the line, and nothing is stored.
        content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/ExportLine"}}}
      responses:
        "200":
          description: What the export held.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [records, tombstones, complete]
                properties:
                  records: {type: integer}
                  tombstones: {type: integer}
                  complete: {type: boolean, description: False if the export says that it is partial.}
        default: {$ref: "#/components/responses/Error"}
  /v1/status:
    get:
      operationId: status
      summary: This peer.
      parameters:
        - {name: wait, in: query, schema: {type: boolean}, description: "Answer once the peer is ready, and its mirrors have caught up."}
        - {name: linked, in: query, schema: {type: boolean}, description: "Answer once it is linked into the graph, which needs no quorum. A client answers at once."}
        - $ref: "#/components/parameters/timeout"
      responses:
        "200":
          description: The status.
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/peers:
    get:
      operationId: peers
      summary: The members with their load and health. Asks each of them.
      parameters:
        - {name: long, in: query, schema: {type: boolean}, description: "Add each one's addresses, round trip, release and last contact."}
        - {name: id, in: query, schema: {type: string}, description: "Only this peer, as with long but without its load, or 404. It may be a client that has published."}
        - $ref: "#/components/parameters/timeout"
      responses:
        "200":
          description: The members in order of ID, and the peers that this one has declared dead.
          content: {application/json: {schema: {$ref: "#/components/schemas/Peers"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/publishers:
    get:
      operationId: publishers
      summary: Who uses this peer's space, the largest first.
      responses:
        "200":
          description: The publishers.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [publishers]
                properties:
                  publishers: {type: array, items: {$ref: "#/components/schemas/Usage"}}
        default: {$ref: "#/components/responses/Error"}
  /v1/evict:
    post:
      operationId: evict
      summary: Delete what a denied publisher has stored here. For one that is not denied, 422.
      security: [{token: []}]
      parameters:
        - {name: publisher, in: query, required: true, schema: {type: string}}
      responses:
        "200":
          description: What was freed.
          content: {application/json: {schema: {$ref: "#/components/schemas/Usage"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/check:
    get:
      operationId: check
      summary: Check the skip graph's constraints. Reads every link of every member.
      parameters:
        - $ref: "#/components/parameters/timeout"
      responses:
        "200":
          description: The report. Writes and repairs under way show up as violations.
          content: {application/json: {schema: {$ref: "#/components/schemas/Report"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/graph:
    get:
      operationId: graph
      summary: The first nodes of the graph within the bounds, with their links.
      parameters:
        - $ref: "#/components/parameters/prefix"
        - $ref: "#/components/parameters/gt"
        - $ref: "#/components/parameters/gte"
        - $ref: "#/components/parameters/lt"
        - $ref: "#/components/parameters/lte"
        - $ref: "#/components/parameters/cursor"
        - {name: limit, in: query, schema: {type: integer, minimum: 0, maximum: 1024, default: 32}}
        - $ref: "#/components/parameters/timeout"
      responses:
        "200":
          description: The nodes, from all hosts and in order.
          content: {application/json: {schema: {$ref: "#/components/schemas/Graph"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/backup:
    get:
      operationId: backup
      summary: The peer's private key, settings and records, for `skipgraph restore`.
      security: [{token: []}]
      responses:
        "200":
          description: The backup. If it breaks off, the HTTP trailer Skipgraph-Error says why, and `restore` refuses it.
          content: {application/octet-stream: {schema: {type: string, format: binary}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/leave:
    post:
      operationId: leave
      summary: Hand over, leave the network and stop the daemon. If no other host can take the replicas, 422.
      security: [{token: []}]
      parameters:
        - {name: force, in: query, schema: {type: boolean}, description: "Go although the replicas have nowhere to go."}
        - $ref: "#/components/parameters/timeout"
      responses:
        "204": {description: The peer has left.}
        default: {$ref: "#/components/responses/Error"}
  /v1/recover:
    post:
      operationId: recover
      summary: Reopen each range that has no quorum, from what survives. Writes that only the absent hosts had are then missing.
      security: [{token: []}]
      parameters:
        - {name: dry-run, in: query, schema: {type: boolean}, description: "Find the ranges, and change nothing."}
        - $ref: "#/components/parameters/timeout"
      responses:
        "200":
          description: The ranges, in order.
          content: {application/json: {schema: {$ref: "#/components/schemas/Recovery"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/aside:
    get:
      operationId: aside
      summary: The records that this peer keeps out of the index, with proofs.
      security: [{token: []}]
      parameters:
        - {name: all, in: query, schema: {type: boolean}, description: "Also the spare copies, which lapse after a week."}
        - $ref: "#/components/parameters/timeout"
      responses:
        "200": {$ref: "#/components/responses/Listing"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: discardAside
      summary: Delete them for good, with the spare copies.
      security: [{token: []}]
      parameters:
        - $ref: "#/components/parameters/timeout"
      responses:
        "200": {$ref: "#/components/responses/Written"}
        default: {$ref: "#/components/responses/Error"}
  /v1/aside/restore:
    post:
      operationId: restoreAside
      summary: Put them into the index, with the spare copies. None replaces a newer version.
      security: [{token: []}]
      parameters:
        - $ref: "#/components/parameters/timeout"
      responses:
        "200": {$ref: "#/components/responses/Written"}
        default: {$ref: "#/components/responses/Error"}
  /v1/invites:
    post:
      operationId: invite
      summary: Issue a ticket. For a peer that is no admin, 403; in an open network, 422.
      security: [{token: []}]
      parameters:
        - {name: role, in: query, schema: {type: string, enum: [reader, writer, host], default: host}, description: "What its holder may do."}
        - {name: label, in: query, schema: {type: string}, description: "The name by which to revoke it. One is made up by default."}
        - {name: prefix, in: query, schema: {type: string}, description: "What a writer's names must begin with."}
        - {name: expires, in: query, schema: {type: string, example: 720h}, description: "How long a reader's or a writer's ticket lasts. By default for ever."}
        - {name: as, in: query, schema: {type: string}, description: "The name of a signing key for the ticket to carry."}
        - $ref: "#/components/parameters/timeout"
      responses:
        "200":
          description: The ticket, which is a secret, and what it allows.
          content: {application/json: {schema: {$ref: "#/components/schemas/Pass"}}}
        default: {$ref: "#/components/responses/Error"}
    get:
      operationId: invites
      summary: The tickets that have been issued, without their secrets. Only for an admin.
      security: [{token: []}]
      parameters:
        - $ref: "#/components/parameters/timeout"
      responses:
        "200":
          description: In order of label.
          content: {application/json: {schema: {$ref: "#/components/schemas/Passes"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/revoke:
    post:
      operationId: revoke
      summary: End a ticket, for good. Only for an admin. If a bucket would lose its quorum, 422.
      security: [{token: []}]
      parameters:
        - {name: label, in: query, required: true, schema: {type: string}, description: "Gives 404 if no ticket in force has it."}
        - {name: force, in: query, schema: {type: boolean}, description: "Revoke although a bucket loses its quorum."}
        - $ref: "#/components/parameters/timeout"
      responses:
        "200":
          description: What was revoked, with the peers that used it.
          content: {application/json: {schema: {$ref: "#/components/schemas/Pass"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/settings:
    get:
      operationId: settings
      summary: The network's settings, as they are in force at this peer.
      security: [{token: []}]
      parameters:
        - $ref: "#/components/parameters/timeout"
      responses:
        "200":
          description: The settings.
          content: {application/json: {schema: {$ref: "#/components/schemas/Settings"}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: changeSetting
      summary: Change one setting for all peers. Only for an admin.
      security: [{token: []}]
      parameters:
        - {name: key, in: query, required: true, schema: {type: string, enum: [replicas, bucket-size, max-ttl, max-records-per-publisher, rebalance-after, recover-after, deny]}, description: "Which."}
        - {name: value, in: query, required: true, schema: {type: string}, description: "A number or a duration. For deny, publishers' IDs with commas between them."}
        - $ref: "#/components/parameters/timeout"
      responses:
        "200":
          description: The settings after the change.
          content: {application/json: {schema: {$ref: "#/components/schemas/Settings"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/keys:
    get:
      operationId: keys
      summary: This peer's signing keys, and an admin's network key.
      security: [{token: []}]
      parameters:
        - $ref: "#/components/parameters/timeout"
      responses:
        "200":
          description: In order of name.
          content: {application/json: {schema: {$ref: "#/components/schemas/KeyList"}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: newKey
      summary: Make a signing key. It replaces none.
      security: [{token: []}]
      parameters:
        - $ref: "#/components/parameters/key-name"
        - $ref: "#/components/parameters/timeout"
      responses:
        "200":
          description: Its name and publisher ID.
          content: {application/json: {schema: {$ref: "#/components/schemas/KeyInfo"}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: importKey
      summary: Keep an exported key. The one named `network` makes this peer an admin, which cannot be revoked.
      security: [{token: []}]
      parameters:
        - $ref: "#/components/parameters/key-name"
        - $ref: "#/components/parameters/timeout"
      requestBody:
        description: The key, as it was exported.
        content:
          "*/*": {schema: {type: string}}
      responses:
        "200":
          description: Its name and ID.
          content: {application/json: {schema: {$ref: "#/components/schemas/KeyInfo"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/keys/export:
    post:
      operationId: exportKey
      summary: A key with its secret, or 404.
      security: [{token: []}]
      parameters:
        - $ref: "#/components/parameters/key-name"
        - $ref: "#/components/parameters/timeout"
      responses:
        "200":
          description: The key.
          content: {application/json: {schema: {$ref: "#/components/schemas/KeyInfo"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/openapi.yaml:
    get:
      operationId: openAPI
      summary: This description.
      responses:
        "200":
          description: OpenAPI 3.0.
          content: {application/yaml: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Error"}
  /metrics:
    get:
      operationId: metrics
      summary: Prometheus metrics. Those of the index begin with `skipgraph_`.
      responses:
        "200":
          description: The text exposition format.
          content: {text/plain: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Error"}
  /healthz:
    get:
      operationId: health
      summary: Whether the daemon is alive. Takes any `Host`.
      responses:
        "200":
          description: It is.
          content: {text/plain: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Error"}
  /readyz:
    get:
      operationId: readiness
      summary: Whether the peer is linked into the graph, holds all that it should, and has a quorum for each of its buckets. Takes any `Host`.
      responses:
        "200":
          description: It is.
          content: {text/plain: {schema: {type: string}}}
        "503": {$ref: "#/components/responses/Error"}
        default: {$ref: "#/components/responses/Error"}
components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: "The token in the peer's data folder. One from `skipgraph token --prefix` only writes records, under that prefix."}
  parameters:
    name: {name: name, in: query, required: true, schema: {type: string, minLength: 1}, description: "1 to 1,024 bytes."}
    as: {name: as, in: query, schema: {type: string}, description: "Write as the publisher of the signing key with this name. It takes no condition, no renewal and no prefix token."}
    key-name: {name: name, in: query, required: true, schema: {type: string}, description: "1 to 64 letters, digits, dots, dashes and underscores."}
    prefix: {name: prefix, in: query, schema: {type: string}, description: Names that begin with this.}
    gt: {name: gt, in: query, schema: {type: string}, description: Names greater than this.}
    gte: {name: gte, in: query, schema: {type: string}, description: Names not less than this.}
    lt: {name: lt, in: query, schema: {type: string}, description: Names less than this.}
    lte: {name: lte, in: query, schema: {type: string}, description: Names not greater than this.}
    cursor: {name: cursor, in: query, schema: {type: string}, description: "From a trailer, to go on after that page. It works on any peer, and never expires."}
    publisher: {name: publisher, in: query, schema: {type: array, items: {type: string}}, description: Only the records of this peer ID. Repeat it for more.}
    proof: {name: proof, in: query, schema: {type: boolean}, description: "Give each record a proof, for `skipgraph verify`."}
    if-match: {name: If-Match, in: header, schema: {type: string}, description: "Go ahead only if the record has one of these seqs, each in quotes, or for * if there is one. Else 412."}
    if-none-match: {name: If-None-Match, in: header, schema: {type: string}, description: "Go ahead only if the record has none of these seqs, or for * if there is none. Else 412, or 304 for a get."}
    match: {name: match, in: query, schema: {type: string, maxLength: 256}, example: "*ssl*", description: Only names that this glob matches whole. The hosts do the filtering.}
    names-only: {name: names-only, in: query, schema: {type: boolean}, description: Leave the values on their hosts.}
    local: {name: local, in: query, schema: {type: boolean}, description: "Answer from this peer's mirror, and ask nobody. Outside the mirrors, 422."}
    trace: {name: trace, in: query, schema: {type: boolean}, description: Put the search's path and cost in the trailer.}
    timeout: {name: timeout, in: query, schema: {type: string, default: 1m}, description: How long to wait for the network without progress.}
  requestBodies:
    Batch:
      description: Up to 10,000 lines and 64 MiB. One faulty line or unknown field refuses them all. Publisher, seq and proof are ignored.
      content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Row"}}}
  responses:
    Listing:
      description: Rows, then one trailer. A listing with no trailer was cut off.
      content:
        application/x-ndjson:
          schema:
            oneOf: [{$ref: "#/components/schemas/Row"}, {$ref: "#/components/schemas/Trailer"}]
    Written:
      description: The write is on disk, and every later query sees it.
      content:
        application/json:
          schema:
            type: object
            additionalProperties: false
            properties:
              stored: {type: integer}
              deleted: {type: integer}
              unannounced: {type: integer, description: "The provider announcements that went with a prefix's files."}
              seq: {type: string, pattern: "^[0-9]+$", description: "That of a single put. It is also the header ETag, which comes with `pending` too."}
    Error:
      description: The request failed.
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
  schemas:
    Error:
      type: object
      additionalProperties: false
      required: [code, error]
      properties:
        code:
          type: string
          enum: [invalid, unauthorized, forbidden, not_found, wrong_method, conflict, too_large, refused, unsupported, pending, timeout, not_ready, stopping, failed]
          description: "`pending` means that the write or delete is on disk, and will take effect without being repeated."
        error: {type: string, description: The cause and the next step.}
    Row:
      type: object
      additionalProperties: false
      oneOf: [{required: [name]}, {required: [name_base64]}]
      properties:
        name: {type: string}
        name_base64: {type: string, format: byte}
        value: {type: string}
        value_base64: {type: string, format: byte}
        publisher: {type: string}
        seq: {type: string, pattern: "^[0-9]+$", description: Grows with each change. It has 64 bits.}
        expires: {type: string, format: date-time}
        ttl: {type: string, example: 24h, writeOnly: true, description: "In a batch, in place of expires."}
        proof: {type: string, format: byte}
        folder: {type: boolean, description: The row stands for all names that begin with its name.}
        page_break: {type: boolean, description: "On the last row if limit left more out, and on the first after a cursor. A batch ignores it."}
    ExportLine:
      oneOf:
        - type: object
          additionalProperties: false
          required: [format, network]
          properties:
            format: {type: string, enum: [skipgraph-export/1]}
            network: {type: string, description: The name that the records are signed for.}
            as_of: {type: string, format: date-time, description: "When the records were current. With none, the export counts as old."}
        - type: object
          additionalProperties: false
          required: [publisher, seq, signature]
          properties:
            name: {type: string}
            name_base64: {type: string, format: byte}
            value: {type: string}
            value_base64: {type: string, format: byte}
            value_hash: {type: string, format: byte, description: "In place of the value, for a record that has expired."}
            publisher: {type: string}
            seq: {type: string, pattern: "^[0-9]+$"}
            expires: {type: string, format: date-time}
            deleted: {type: boolean, description: The row is a tombstone.}
            public_key: {type: string, format: byte, description: Only if the publisher's ID does not embed it.}
            signature: {type: string, format: byte}
        - $ref: "#/components/schemas/Trailer"
    Event:
      type: object
      additionalProperties: false
      required: [type]
      properties:
        type:
          type: string
          enum: [put, delete, synced, reset]
          description: "`synced` ends a listing. After `reset` drop your copy: a fresh listing follows."
        name: {type: string}
        name_base64: {type: string, format: byte}
        value: {type: string}
        value_base64: {type: string, format: byte}
        publisher: {type: string}
        seq: {type: string, pattern: "^[0-9]+$"}
        expires: {type: string, format: date-time}
        proof: {type: string, format: byte}
        reason: {type: string, enum: [withdrawn, expired, unavailable], description: Why a deleted record went.}
    Usage:
      type: object
      additionalProperties: false
      required: [publisher, records, tombstones, bytes, denied]
      properties:
        publisher: {type: string}
        records: {type: integer}
        tombstones: {type: integer, description: What remains of records that were deleted or have expired.}
        bytes: {type: integer, description: What both count for against --max-storage.}
        denied: {type: boolean}
    Trailer:
      type: object
      additionalProperties: false
      required: [cursor, missing]
      properties:
        cursor: {type: string, nullable: true, description: Where the next page begins. Null if there is none.}
        missing: {$ref: "#/components/schemas/Missing"}
        partial: {$ref: "#/components/schemas/Partial"}
        gaps: {$ref: "#/components/schemas/Gaps"}
        count: {type: integer}
        complete: {type: boolean, description: "Only in an export: whether it has every record."}
        local: {type: boolean, description: Set if the answer is from the mirror.}
        filled_from: {$ref: "#/components/schemas/Mirror"}
        in_step: {type: string, format: date-time, description: "When that mirror was last in step, if it has ever been."}
        error: {type: string, description: Why the listing ended early.}
        trace:
          type: object
          additionalProperties: false
          required: [hops, path, waves, requests]
          properties:
            hops: {type: integer, description: Peers asked in turn until the start of the range was found.}
            path: {$ref: "#/components/schemas/PeerIDs"}
            waves: {type: integer, description: Round trips.}
            requests: {type: integer}
    Mirror:
      type: object
      additionalProperties: false
      required: [prefix, behind, kept, short_bytes]
      properties:
        prefix: {type: string}
        in_step: {type: string, format: date-time, description: Every change that was acknowledged before this is in the copy.}
        behind: {type: number, nullable: true, description: "The seconds since then, or null until the copy has been whole once."}
        kept: {type: integer, description: "Records that the network has lost, and that the copy holds on to."}
        short_bytes: {type: integer, description: How much more room it needs than --max-storage allows.}
        fault: {type: string, description: "What keeps it from going on, such as a full disk."}
    PeerIDs: {type: array, items: {type: string}}
    Missing: {type: array, items: {type: string}, description: The peers that did not answer.}
    Partial: {type: boolean, description: Set if the answer may lack something.}
    Gaps:
      type: array
      description: Where records may be missing, both ends included. An end with no name is open.
      items:
        type: object
        additionalProperties: false
        required: [from, to]
        properties:
          from: {$ref: "#/components/schemas/Name"}
          to: {$ref: "#/components/schemas/Name"}
    Name:
      type: object
      additionalProperties: false
      properties:
        name: {type: string}
        name_base64: {type: string, format: byte}
    Recovery:
      type: object
      additionalProperties: false
      required: [ranges, dry_run]
      properties:
        dry_run: {type: boolean}
        ranges:
          type: array
          description: Both ends are included. An end with no name is open.
          items:
            type: object
            additionalProperties: false
            required: [from, to, absent]
            properties:
              from: {$ref: "#/components/schemas/Name"}
              to: {$ref: "#/components/schemas/Name"}
              absent: {$ref: "#/components/schemas/PeerIDs"}
    Pass:
      type: object
      additionalProperties: false
      required: [label, role, revoked, peers]
      properties:
        ticket: {type: string, description: Only in the answer that issues it.}
        label: {type: string}
        role: {type: string, enum: [reader, writer, host]}
        prefix: {type: string}
        expires: {type: string, format: date-time}
        publisher: {type: string, description: The ID of the signing key that it carries.}
        revoked: {type: boolean}
        peers: {type: array, items: {type: string}, description: "Those seen with it, by the members that answer."}
    Passes:
      type: object
      additionalProperties: false
      required: [invites]
      properties:
        invites: {type: array, items: {$ref: "#/components/schemas/Pass"}}
    Settings:
      type: object
      additionalProperties: false
      required: [settings]
      properties:
        settings:
          type: array
          items:
            type: object
            additionalProperties: false
            required: [key, value]
            properties: {key: {type: string}, value: {type: string}}
    KeyInfo:
      type: object
      additionalProperties: false
      required: [name, id]
      properties:
        name: {type: string}
        id: {type: string, description: The publisher that a signing key writes as.}
        key: {type: string, description: The secret. Only in an export.}
    KeyList:
      type: object
      additionalProperties: false
      required: [keys]
      properties:
        keys: {type: array, items: {$ref: "#/components/schemas/KeyInfo"}}
    Status:
      type: object
      additionalProperties: false
      required: [id, addrs, reachability, api, version, network, placement, replicas, bucket_size, client, ready, members, hosted,
                 buckets, unconverted, published, pending, links, repairs, bytes_stored, bytes_sent, bytes_received, suspects, lost,
                 catching_up, degraded, no_quorum, absent, outbox, refused, refusals, set_aside, clock_offset, kind, reads_need_token]
      properties:
        id: {type: string}
        addrs: {type: array, items: {type: string}, description: "Addresses to join through, each with /p2p/."}
        reachability: {type: string, enum: [unknown, public, private, relayed]}
        waiting: {type: string, description: "What the peer is waiting for, if anything."}
        mismatches:
          type: array
          description: Peers that count as silent or lost, but are running with other settings.
          items:
            type: object
            additionalProperties: false
            required: [id, reason]
            properties: {id: {type: string}, reason: {type: string}}
        fault: {type: string, description: "Why the peer has stopped working, and what to do, if it has."}
        api: {type: string, description: The URL of this API.}
        version: {type: string}
        network: {type: string}
        kind: {type: string, enum: [private, open, unknown], description: Whether the network needs a ticket. Unknown until the peer has opened it.}
        role: {type: string, enum: [reader, writer, host, admin], description: Absent in an open network.}
        label: {type: string, description: That of its ticket.}
        publisher: {type: string, description: "Who it writes as: the signing key of its ticket, or else itself."}
        reads_need_token: {type: boolean}
        placement: {type: string, enum: [owner, hybrid, unknown], description: Unknown until a member has told it.}
        replicas: {type: integer, description: The number in force. 0 under owner placement.}
        bucket_size: {type: integer, description: 0 unless hybrid placement is in buckets.}
        zone: {type: string, description: "Its --zone, if it was given one."}
        weight: {type: integer, description: "Its --weight, if it was given one."}
        client: {type: boolean}
        ready: {type: boolean, description: "It is linked into the graph, and is not catching up."}
        catching_up: {type: boolean, description: "It does not hold all that it should, or one of its buckets has no quorum."}
        members: {type: integer, description: "Itself included, clients not."}
        hosted: {type: integer, description: Records that it serves.}
        buckets: {type: integer, description: Replicas of buckets that it hosts.}
        unconverted: {type: integer, description: Replicas from a backup or an earlier release that no bucket has taken over yet.}
        degraded: {type: integer, description: Buckets here that lack a live voter.}
        no_quorum: {type: integer, description: Those of them that lack too many.}
        absent: {type: array, items: {type: string}, description: "The voters that they lack, and the members that a restart or an upgrade waits for."}
        first_voters: {type: array, items: {type: string}, description: "Of the buckets here that have two voters, the voters that can go on alone."}
        outbox: {type: integer, description: Its pending writes.}
        queued: {type: array, items: {$ref: "#/components/schemas/Name"}, description: The names of a few of those.}
        mirrored: {type: integer, description: "Records in its mirrors, if any."}
        mirrors:
          type: array
          items: {$ref: "#/components/schemas/Mirror"}
        refused: {type: integer, description: Pending writes that their hosts have refused since the daemon started.}
        refusals:
          type: array
          description: The last few of those.
          items:
            type: object
            additionalProperties: false
            required: [reason]
            properties: {name: {type: string}, name_base64: {type: string, format: byte}, reason: {type: string}}
        set_aside: {type: integer, description: Records that it keeps out of the index until they are restored or discarded.}
        clock_offset: {type: number, description: "By how many seconds its clock is ahead of the members'."}
        published: {type: integer, description: Records that it signed.}
        pending: {type: integer, description: Nodes that it has yet to link.}
        gateway_clients: {type: integer, description: "Thin clients that have a request or a watch under way, if any."}
        gateway_watches: {type: integer, description: Their watches.}
        links: {type: integer, description: Other peers' nodes that it points at.}
        repairs: {type: integer}
        bytes_stored: {type: integer}
        bytes_sent: {type: integer}
        bytes_received: {type: integer}
        suspects: {type: array, items: {type: string}, description: Peers that have fallen silent.}
        lost: {type: array, items: {type: string}, description: Peers that it has declared dead.}
    Member:
      type: object
      additionalProperties: false
      required: [id, self, health, hosted]
      properties:
        id: {type: string}
        self: {type: boolean}
        health: {type: string, enum: [ok, silent, lost]}
        hosted: {type: integer, nullable: true}
        reason: {type: string, description: "Why a peer that is running counts as lost."}
        addrs: {type: array, items: {type: string}, description: Each with /p2p/.}
        round_trip_ms: {type: number, description: Absent if it did not answer.}
        release: {type: string}
        last_contact: {type: string, format: date-time}
    Peers:
      type: object
      additionalProperties: false
      required: [peers, lost, missing]
      properties:
        peers: {type: array, items: {$ref: "#/components/schemas/Member"}}
        lost: {type: array, items: {$ref: "#/components/schemas/Member"}}
        missing: {$ref: "#/components/schemas/Missing"}
        partial: {$ref: "#/components/schemas/Partial"}
        gaps: {$ref: "#/components/schemas/Gaps"}
    Key:
      type: object
      nullable: true
      additionalProperties: false
      description: A node of the graph. With no name, it is its host's anchor.
      required: [publisher, host]
      properties:
        name: {type: string}
        name_base64: {type: string, format: byte}
        publisher: {type: string}
        host: {type: string}
    Report:
      type: object
      additionalProperties: false
      required: [peers, nodes, violations, missing]
      properties:
        peers: {type: integer}
        nodes: {type: integer}
        violations:
          type: array
          items:
            type: object
            additionalProperties: false
            required: [rule, node, level, detail]
            properties:
              rule: {type: string}
              node: {$ref: "#/components/schemas/Key"}
              level: {type: integer}
              detail: {type: string}
              under_way: {type: boolean, description: "A change of buckets or a write in progress may be the cause, so check again."}
        missing: {$ref: "#/components/schemas/Missing"}
        partial: {$ref: "#/components/schemas/Partial"}
        gaps: {$ref: "#/components/schemas/Gaps"}
    Graph:
      type: object
      additionalProperties: false
      required: [nodes, missing]
      properties:
        nodes:
          type: array
          items:
            type: object
            additionalProperties: false
            required: [publisher, host, live, left, right]
            properties:
              name: {type: string}
              name_base64: {type: string, format: byte}
              publisher: {type: string}
              host: {type: string}
              live: {type: boolean, description: False while it is being linked or unlinked.}
              left: {$ref: "#/components/schemas/Links"}
              right: {$ref: "#/components/schemas/Links"}
        missing: {$ref: "#/components/schemas/Missing"}
        partial: {$ref: "#/components/schemas/Partial"}
        gaps: {$ref: "#/components/schemas/Gaps"}
    Links:
      type: array
      description: Neighbours by level, null at a list's end. Above the last level they are on the node's own host.
      items: {$ref: "#/components/schemas/Key"}
