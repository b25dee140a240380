version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocritic
    - godox
    - misspell
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign

  settings:
    nolintlint:
      require-explanation: true
      require-specific: true
    # Imports only point downward: cmd, proxy, then pgwire, planner and replica,
    # then index, then simd. In lax mode, what is not denied is allowed.
    depguard:
      rules:
        simd:
          list-mode: lax
          files: ["${base-path}/simd/**", "!$test"]
          allow:
            - github.com/pgsindi/pgsindi/simd
          deny:
            - pkg: github.com/pgsindi/pgsindi
              desc: simd is the bottom layer
        index:
          list-mode: lax
          files: ["${base-path}/index/**", "!$test"]
          allow:
            - github.com/pgsindi/pgsindi/index
            - github.com/pgsindi/pgsindi/simd
          deny:
            - pkg: github.com/pgsindi/pgsindi
              desc: index builds on the kernels alone
            - pkg: github.com/jackc
              desc: index knows nothing of Postgres
            - pkg: github.com/pganalyze
              desc: index knows nothing of Postgres
        index-storage:
          list-mode: lax
          files: ["${base-path}/index/internal/{mem,dict,segment,format}/**", "!$test"]
          deny:
            - pkg: github.com/pgsindi/pgsindi/index/internal/topk
              desc: the storage knows nothing of searches
            - pkg: github.com/pgsindi/pgsindi/index/internal/recall
              desc: the storage knows nothing of searches
        index-topk:
          list-mode: lax
          files: ["${base-path}/index/internal/topk/**", "!$test"]
          deny:
            - pkg: github.com/pgsindi/pgsindi/index/internal/format
              desc: a search knows nothing of files
            - pkg: github.com/pgsindi/pgsindi/index/internal/recall
              desc: a search is given its effort
        index-recall:
          list-mode: lax
          files: ["${base-path}/index/internal/recall/**", "!$test"]
          allow: [github.com/pgsindi/pgsindi/index/internal/stats]
          deny:
            - pkg: github.com/pgsindi/pgsindi
              desc: the calibration knows nothing of segments, or of how a search works
        pgwire:
          list-mode: lax
          files: ["${base-path}/pgwire/**", "!$test"]
          allow: [github.com/pgsindi/pgsindi/pgwire]
          deny:
            - pkg: github.com/pgsindi/pgsindi
              desc: pgwire knows only the protocol
        planner:
          list-mode: lax
          files: ["${base-path}/planner/**", "!$test"]
          allow: [github.com/pgsindi/pgsindi/planner]
          deny:
            - pkg: github.com/pgsindi/pgsindi
              desc: planner knows only SQL text
            - pkg: github.com/jackc
              desc: planner does no I/O
        replica:
          list-mode: lax
          files: ["${base-path}/internal/replica/**", "!$test"]
          deny:
            - pkg: github.com/pgsindi/pgsindi/internal/proxy
              desc: proxy builds on replica
            - pkg: github.com/pgsindi/pgsindi/pgwire
              desc: replica knows nothing of clients
            - pkg: github.com/pgsindi/pgsindi/planner
              desc: replica knows nothing of clients
        product:
          list-mode: lax
          files: [$all, "!$test", "!${base-path}/cmd/**"]
          deny:
            - pkg: github.com/pgsindi/pgsindi/internal/demo
              desc: only the command builds on the demo
            - pkg: github.com/pgsindi/pgsindi/internal/pgtest
              desc: pgtest is for tests

  exclusions:
    presets:
      - std-error-handling
    rules:
      # avo's generators read as assembly only with its names unqualified.
      - path: simd/gen/
        linters: [revive, staticcheck]
        text: dot.imports

formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes: [github.com/pgsindi/pgsindi]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

run:
  allow-parallel-runners: true
  build-tags: [clients, citus]
