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
    # Imports point only downward. The rules go from the bottom of the layout to its top, and each
    # lists all that its packages may import from this module. A path includes the packages below it.
    # "&name" names a value where it first appears, and "*name" repeats it.
    depguard:
      rules:
        simd-and-sql: &layer
          files: ["${base-path}/{simd,sql}/**"]
          list-mode: lax # what is not denied is allowed
          deny: [&others {pkg: github.com/pgsindi/pgsindi, desc: its rule in .golangci.yml does not allow that}]
        index:
          <<: *layer
          files: ["${base-path}/index/**"]
          allow: [&index github.com/pgsindi/pgsindi/index, &simd github.com/pgsindi/pgsindi/simd]
          deny:
            - *others
            - &driver {pkg: github.com/jackc, desc: it does not talk to Postgres}
            - {pkg: github.com/pganalyze, desc: it knows nothing of SQL}
        index-storage:
          <<: *layer
          files: ["${base-path}/index/internal/{mem,dict,segment,format,stats}/**"]
          deny:
            - {pkg: github.com/pgsindi/pgsindi/index/internal/topk, desc: the storage knows nothing of searches}
            - {pkg: github.com/pgsindi/pgsindi/index/internal/recall, desc: the storage knows nothing of searches}
        index-topk:
          <<: *layer
          files: ["${base-path}/index/internal/topk/**"]
          deny:
            - {pkg: github.com/pgsindi/pgsindi/index/internal/format, desc: a search knows nothing of files}
            - {pkg: github.com/pgsindi/pgsindi/index/internal/recall, desc: a search is given its effort}
        index-recall:
          <<: *layer
          files: ["${base-path}/index/internal/recall/**"]
          allow: [github.com/pgsindi/pgsindi/index/internal/stats]
        pgwire:
          <<: *layer
          files: ["${base-path}/pgwire/**"]
          allow: [&pgwire github.com/pgsindi/pgsindi/pgwire]
        planner:
          <<: *layer
          files: ["${base-path}/planner/**"]
          allow: [&planner github.com/pgsindi/pgsindi/planner]
          deny: [*others, *driver]

        # The replica shares these with the search, so they know nothing of clients.
        data:
          <<: *layer
          files: ["${base-path}/internal/{checkpoint,mvcc,schema,vector}/**"]
          allow: [*index, github.com/pgsindi/pgsindi/sql]
        statements:
          <<: *layer
          files: ["${base-path}/internal/{fallback,pgvalue}/**"]
          allow: [*pgwire, *planner]
        replica:
          <<: *layer
          files: ["${base-path}/internal/replica/**"]
          allow:
            - *index
            - github.com/pgsindi/pgsindi/internal/checkpoint
            - &mvcc github.com/pgsindi/pgsindi/internal/mvcc
            - &replica github.com/pgsindi/pgsindi/internal/replica
            - &schema github.com/pgsindi/pgsindi/internal/schema
            - &vector github.com/pgsindi/pgsindi/internal/vector
        search:
          <<: *layer
          files: ["${base-path}/internal/search/**", "!${base-path}/internal/search/probe/**"]
          allow:
            - *index
            - *mvcc
            - *planner
            - &fallback github.com/pgsindi/pgsindi/internal/fallback
            - github.com/pgsindi/pgsindi/internal/search/cost
          deny: [*others, *driver]
        probe:
          <<: *layer
          files: ["${base-path}/internal/search/probe/**"]
          allow: [*fallback, *mvcc, *pgwire, *planner, *schema, &pgvalue github.com/pgsindi/pgsindi/internal/pgvalue]
        executor:
          <<: *layer
          files: ["${base-path}/internal/executor/**"]
          allow: [*fallback, *index, *mvcc, *pgvalue, *pgwire, *planner, *replica, *schema, *simd, *vector,
            &search github.com/pgsindi/pgsindi/internal/search]
        proxy:
          <<: *layer
          files: ["${base-path}/internal/proxy/**"]
          allow: [*fallback, *index, *mvcc, *pgvalue, *pgwire, *planner, *replica, *schema, *search, *simd,
            github.com/pgsindi/pgsindi/internal/executor]

        # Data sets and throwaway servers know nothing of the proxy.
        fixtures:
          <<: *layer
          files: ["${base-path}/internal/{bigann,corpus,localpg}/**"]
          allow: [&bigann github.com/pgsindi/pgsindi/internal/bigann]
        pgtest:
          <<: *layer
          files: ["${base-path}/internal/pgtest/**"]
          allow: [&localpg github.com/pgsindi/pgsindi/internal/localpg, github.com/pgsindi/pgsindi/internal/pgtest]
        commands:
          <<: *layer
          files: ["${base-path}/internal/{bench,demo,doctor}/**"]
          allow: [*bigann, *index, *localpg, *replica, *schema, *simd,
            &corpus github.com/pgsindi/pgsindi/internal/corpus, &proxy github.com/pgsindi/pgsindi/internal/proxy]
        cmd:
          <<: *layer
          files: ["${base-path}/cmd/**"]
          allow: [*corpus, *pgwire, *proxy, *replica, *schema, *simd,
            github.com/pgsindi/pgsindi/internal/bench, github.com/pgsindi/pgsindi/internal/demo, github.com/pgsindi/pgsindi/internal/doctor]

        # A package that none of the rules above covers may import nothing.
        without-a-rule:
          list-mode: lax
          files:
            - $all
            - "!${base-path}/{cmd,index,pgwire,planner,simd,sql,test}/**"
            - "!${base-path}/internal/{checkpoint,mvcc,schema,vector,fallback,pgvalue,replica,search,executor,proxy}/**"
            - "!${base-path}/internal/{bigann,corpus,localpg,pgtest,bench,demo,doctor}/**"
          deny:
            - {pkg: $gostd, desc: &unplaced give this package a rule in .golangci.yml}
            - {pkg: github.com/pgsindi/pgsindi, desc: *unplaced}

  exclusions:
    presets:
      - std-error-handling
    rules:
      # Tests may import any package.
      - path: _test\.go$
        linters: [depguard]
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
