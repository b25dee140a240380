# Installs what the programs here need. The Makefile at the top runs this, and then ../clients_test.go.
CACHE := $(abspath ../../.cache/clients)

.PHONY: all go packages

all: go packages

packages: node/node_modules/ready ../../.cache/clients/venv/ready ../../.cache/clients/jars/ready

go:
	go build -C go -buildvcs=false -o "$(CACHE)/bin/" ./...

# Prisma downloads its native engines unless it is told where they are. Neither
# generate nor a client with a driver adapter runs them, so any file will do.
node/node_modules/ready: node/package.json node/package-lock.json node/schema.prisma
	cd node && npm ci --no-audit --no-fund
	cd node && CHECKPOINT_DISABLE=1 PRISMA_SCHEMA_ENGINE_BINARY=/usr/bin/false PRISMA_QUERY_ENGINE_LIBRARY=/usr/bin/false \
		node_modules/.bin/prisma generate --no-hints
	touch $@

../../.cache/clients/venv/ready: python/requirements.txt
	python3 -m venv --clear $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check --no-compile --only-binary :all: --requirement $<
	touch $@

../../.cache/clients/jars/ready: java/pom.xml
	rm -rf $(@D)
	mvn --batch-mode --quiet --file $< dependency:copy-dependencies -DoutputDirectory="$(CACHE)/jars"
	touch $@
