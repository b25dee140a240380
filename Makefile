PG ?= 18
FUZZTIME ?= 30s
# The tests of index that make test-avx512 runs, and the CPUs that it emulates.
AVX512_TESTS ?= ForcedKernelIsInUse|ZerosLieBetweenTheSigns|FiltersOfEachShare|PrunedSearchOfEveryWeightKind
AVX512_CPUS ?= corei7_icelake_u corei7_skylake_x
# These tests of package index compute a lot, and nothing in them depends on timing. make test runs them without the race detector.
ARITHMETIC_TESTS := SearchOfLongLists|PrunedSearchOf|LongestVectors|FullWindows|OutlierRowsCost|LessEffort|EffortBuys|PaperOptions
ARITHMETIC_TESTS := $(ARITHMETIC_TESTS)|WrongForecasts|FewRowsAreReordered|SearchAllocatesOnly|LoadNotices|CalibrationReaches|CalibrationNoticesOther
# The commit of the last release, which make peers builds and measures too.
RELEASE := 359b3e1
GOLANGCI_VERSION := 2.12.2
GOLANGCI_LINT ?= .cache/golangci-lint-$(GOLANGCI_VERSION)/bin/golangci-lint
# Its cache holds absolute paths, so two copies of the repository must not share one.
export GOLANGCI_LINT_CACHE ?= $(CURDIR)/.cache/golangci-lint

# Goes before a command whose tests need Postgres with pgvector.
WITH_POSTGRES = PGSINDI_TEST_PG_BIN=$${PGSINDI_TEST_PG_BIN:-$$(internal/pgtest/fetch-postgres $(PG))} && export PGSINDI_TEST_PG_BIN &&

.PHONY: help build test test-clients lint generate fuzz bench bench-replication bench-relay demo clean peers peers-test
.PHONY: dist test-arm64 test-avx512 test-citus bench-citus record-release lint-go lint-python lint-tools

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-17s %s\n", $$1, $$2 }' Makefile

build: ## Build bin/pgsindi
	go build -o bin/pgsindi ./cmd/pgsindi

dist: ## Build a tarball and a .deb in dist/ (needs dpkg-dev; optional: VERSION=1.2.3)
	packaging/dist $(VERSION)

test: ## Run all tests with the race detector, on Postgres with pgvector (PG=16, 17 or 18)
	$(WITH_POSTGRES) GORACE=atexit_sleep_ms=0 go test -race -count=1 -parallel 4 -timeout 30m -skip '^Test($(ARITHMETIC_TESTS))' ./...
	$(MAKE) --no-print-directory --jobs 2 --output-sync plain-statements plain-packages plain-avx2 plain-portable

# These parts of make test run without the race detector. Each keeps about one core busy.
.PHONY: plain-statements plain-packages plain-avx2 plain-portable
plain-statements:
	$(WITH_POSTGRES) go test -count=1 ./test/search -run RandomStatements -statements 700
plain-packages:
	go test -count=1 ./planner ./index
	@# go test shows a skipped test only with -v, so this names each level of the kernels that this CPU cannot run.
	@go test -count=1 -v -run TestPrefetch ./simd | sed -n 's/.*NOT TESTED/NOT TESTED/p'
plain-avx2:
	PGSINDI_KERNEL=$$(grep -qsw avx2 /proc/cpuinfo && echo avx2) go test -count=1 -skip LoadNotices ./index
plain-portable:
	go test -tags purego -count=1 -skip LoadNotices ./simd ./index

test-clients: ## Install and run real drivers and ORMs (needs Python 3.11, Node.js 18, a JDK, Maven and PgBouncer)
	$(MAKE) --no-print-directory --jobs --directory test/clients
	$(WITH_POSTGRES) go test -race -count=1 -tags clients -run '^TestClients' ./test/clients

test-citus: ## Test on a real cluster (PGSINDI_TEST_PG_BIN names the programs of a Postgres with Citus and pgvector)
	$(WITH_POSTGRES) go test -race -count=1 -parallel 2 -timeout 30m -tags citus -run '^TestCitus' ./test/citus

test-arm64: ## Test the kernels and the index for arm64 (needs qemu-user)
	@command -v qemu-aarch64 >/dev/null || { echo 'make test-arm64 needs qemu-aarch64; on Debian, install qemu-user' >&2; exit 1; }
	GOOS=linux GOARCH=arm64 CGO_ENABLED=0 go test -exec qemu-aarch64 -count=1 -timeout 1h ./simd/... ./index/...

test-avx512: ## Test the kernels and the index on emulated CPUs with AVX-512 (needs Bochs; it names what is missing)
	test/avx512.sh '$(value AVX512_TESTS)' $(AVX512_CPUS)

lint: lint-go lint-python ## Run the linters and go vet, for arm64 too

lint-tools: $(GOLANGCI_LINT) .cache/venv-lint/ready

lint-go: $(GOLANGCI_LINT)
	"$(abspath $(GOLANGCI_LINT))" run ./...
	cd simd/gen && "$(abspath $(GOLANGCI_LINT))" run ./...
	cd test/clients/go && "$(abspath $(GOLANGCI_LINT))" run ./...
	go vet -tags clients,citus ./...
	GOARCH=arm64 go vet ./simd/... ./index/...

lint-python: .cache/venv-lint/ready
	.cache/venv-lint/bin/ruff check test/peers test/clients/python
	.cache/venv-lint/bin/ruff format --check test/peers test/clients/python
	.cache/venv-lint/bin/mypy --config-file test/peers/pyproject.toml test/peers

record-release: ## Record the API, flags, SQL and metrics as released, so that tests keep them working
	$(WITH_POSTGRES) go test -count=1 ./test/surface -record

generate: ## Regenerate the assembly kernels
	go generate ./simd

fuzz: ## Run each fuzz target (FUZZTIME=30s)
	$(WITH_POSTGRES) test/fuzz.sh $(FUZZTIME)

bench: ## Benchmark searches through SQL, on a throwaway Postgres (optional: DATA=dir FLAGS=...)
	$(WITH_POSTGRES) go run ./cmd/pgsindi bench -k 10 --postgres-bin "$$PGSINDI_TEST_PG_BIN" $(if $(DATA),--data "$(DATA)") $(FLAGS)

bench-replication: ## Benchmark loads, restarts and bulk writes (DATA=dir)
	$(WITH_POSTGRES) go test ./test/benchmarks -run '^$$' -bench Replication -benchtime 1x -timeout 0 -data "$(abspath $(DATA))"

bench-citus: ## Benchmark a Citus cluster with and without proxies (DATA=dir, optional SHARDS=32; needs what test-citus does)
	$(WITH_POSTGRES) go test -tags citus ./test/citus -run '^$$' -bench Citus -benchtime 1x -timeout 0 -data "$(abspath $(DATA))" $(if $(SHARDS),-shards $(SHARDS))

bench-relay: ## Benchmark the relay beside PgBouncer
	$(WITH_POSTGRES) go test -tags clients ./test/benchmarks -run '^$$' -bench 'Relay|Sessions' -benchtime 1x -timeout 0

peers: .cache/venv-peers/ready .cache/peers/bin/paper_sindi $(if $(filter release,$(or $(PEERS),release)),.cache/peers/bin/release) ## Benchmark beside the peers (DATA="dir ..."; see test/peers/README.md)
	@test -n "$(DATA)" || { echo 'make peers needs DATA="dir ...", directories with base.csr and queries.csr' >&2; exit 1; }
	go build -buildvcs=false -trimpath -o .cache/peers/bin/ ./test/peers/cmd/...
	$(WITH_POSTGRES) PYTHONPATH=test .cache/venv-peers/bin/python -m peers $(DATA) --programs .cache/peers/bin --out .cache/peers \
		$(if $(PEERS),--peers $(PEERS)) $(if $(BUILD_LIMIT),--build-limit $(BUILD_LIMIT)) $(if $(LABEL),--label "$(LABEL)") \
		$(if $(ROUNDS),--rounds $(ROUNDS)) $(if $(TUNE_ONLY),--tune-only)

peers-test: .cache/venv-lint/ready
	.cache/venv-lint/bin/python -m unittest discover --start-directory test/peers/tests --top-level-directory test

demo: ## Try pgsindi on a throwaway Postgres (optional: DATA=dir)
	go run ./cmd/pgsindi demo $(if $(DATA),--data "$(DATA)")

clean: ## Remove what was built and fetched
	internal/pgtest/fetch-postgres --remove
	rm -rf bin dist .cache test/clients/node/node_modules

# Building it takes minutes, so conda-forge's binary is preferred.
$(GOLANGCI_LINT):
ifneq ($(shell command -v micromamba),)
	micromamba create --yes --quiet --prefix "$(abspath $(@D)/..)" --override-channels --channel conda-forge golangci-lint=$(GOLANGCI_VERSION)
else
	GOBIN="$(abspath $(@D))" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$(GOLANGCI_VERSION)
endif

.cache/venv-%/ready: test/peers/requirements-%.txt test/peers/requirements.txt
	python3 -m venv --clear $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check --only-binary :all: --requirement $<
	touch $@

.cache/peers/bin/paper_sindi: test/peers/paper_sindi.cc
	mkdir -p $(@D)
	$(CXX) -std=c++17 -O3 -march=native -o $@ $<

# Today's worker, compiled against the release's index.
.cache/peers/bin/release: test/peers/cmd/ours/main.go test/peers/internal/worker/worker.go
	@git cat-file -e '$(RELEASE)^{commit}' || { echo 'the part "release" needs commit $(RELEASE): run git fetch --unshallow, or name other parts in PEERS' >&2; exit 1; }
	rm -rf .cache/peers/release && mkdir -p .cache/peers/release $(@D)
	git archive $(RELEASE) | tar --extract --directory .cache/peers/release
	cp --parents $^ .cache/peers/release
	go build -C .cache/peers/release -buildvcs=false -trimpath -o "$(abspath $@)" \
		-ldflags '-X github.com/pgsindi/pgsindi/test/peers/internal/worker.commit=$(RELEASE)' ./test/peers/cmd/ours
	rm -rf .cache/peers/release
