#!/usr/bin/env bash
# Runs the tests of simd, and some tests of index, on emulated CPUs that have AVX-512.
# QEMU does not emulate AVX-512, so each CPU is a Bochs machine that boots Linux from a CD image.
#
#   test/avx512.sh INDEX_TESTS MODEL...
#
# INDEX_TESTS is a pattern for go test -run, and each MODEL is a key of the table below.
# GUEST_SECONDS limits the time for one model. GUEST_KERNEL names a Linux kernel to boot in place of Debian's.
set -euo pipefail
cd "$(dirname "$0")/.."

# The CPU models of Bochs, and the flags that each must show ("+") or lack ("-") in the guest's /proc/cpuinfo.
declare -A flags=(
	[corei7_skylake_x]="+avx512bw -avx512vbmi -avx512_vbmi2"
	[corei7_icelake_u]="+avx512bw +avx512vbmi +avx512_vbmi2"
)
work=$PWD/.cache/avx512
seconds=${GUEST_SECONDS:-600}
kernel=${GUEST_KERNEL:-$work/vmlinuz}
isolinux=/usr/lib/ISOLINUX/isolinux.bin
ldlinux=/usr/lib/syslinux/modules/bios/ldlinux.c32
bios=/usr/share/bochs/BIOS-bochs-latest
vgabios=/usr/share/vgabios/vgabios.bin
passed='guest: all tests passed'

fail() {
	echo "test-avx512: $*" >&2
	exit 1
}

check_packages() {
	local missing=()
	command -v bochs >/dev/null || missing+=(bochs)
	compgen -G '/usr/lib/*/bochs/plugins/libbx_term_gui.so*' >/dev/null || missing+=(bochs-term)
	[[ -f $bios ]] || missing+=(bochsbios)
	[[ -f $vgabios ]] || missing+=(vgabios)
	[[ -f $isolinux ]] || missing+=(isolinux)
	[[ -f $ldlinux ]] || missing+=(syslinux-common)
	# The guest has no shared libraries, and ldd fails on a program that needs none.
	{ busybox=$(command -v busybox) && ! ldd "$busybox" &>/dev/null; } || missing+=(busybox-static)
	command -v xorriso >/dev/null || missing+=(xorriso)
	command -v cpio >/dev/null || missing+=(cpio)
	command -v script >/dev/null || missing+=(bsdutils)
	((${#missing[@]} == 0)) || fail "packages are missing; on Debian, run: apt-get install ${missing[*]}"
}

# fetch_kernel unpacks Debian's kernel. Installing the package would change how this machine boots.
fetch_kernel() {
	local package
	[[ -z ${GUEST_KERNEL:-} ]] || fail "GUEST_KERNEL names $kernel, which is not a file"
	package=$(apt-cache depends linux-image-cloud-amd64 | grep -om1 'linux-image-[0-9][^ ]*') &&
		(cd "$staging" && apt-get -qq download "$package") ||
		fail "apt could not download linux-image-cloud-amd64; run apt-get update, or set GUEST_KERNEL to an x86-64 Linux kernel"
	dpkg-deb --fsys-tarfile "$staging"/*.deb | tar --extract --directory "$staging" --wildcards './boot/vmlinuz-*'
	mv "$staging"/boot/vmlinuz-* "$kernel"
}

build_tests() {
	local listed
	mkdir -p "$root"/{bin,dev,proc,tmp}
	cp "$busybox" "$root/bin/busybox"
	# On Ice Lake, Go's newer garbage collector uses VGF2P8AFFINEQB, for which Bochs 2.7 gives wrong results.
	for package in simd index; do
		GOEXPERIMENT=nogreenteagc GOOS=linux GOARCH=amd64 GOAMD64=v1 CGO_ENABLED=0 \
			go test -c -ldflags '-s -w' -o "$root/$package/test" "./$package"
		[[ ! -d $package/testdata ]] || cp -r "$package/testdata" "$root/$package"
	done

	# A pattern that matches nothing passes, so a renamed test would otherwise drop out unnoticed.
	listed=$(CGO_ENABLED=0 go test -list '^Test' ./index | grep '^Test')
	for pattern in ${index_tests//|/ }; do
		grep -Eq -- "${pattern%%/*}" <<<"$listed" || fail "no test of index matches $pattern; correct AVX512_TESTS in the Makefile"
	done
	printf %s "$index_tests" >"$root/index/pattern"
}

# build_image MODEL makes the CD image. Its init program checks the CPU, runs the tests and turns the machine off.
build_image() {
	local cd=$staging/cd
	cat >"$root/init" <<-EOF
		#!/bin/busybox sh
		/bin/busybox --install -s /bin
		export PATH=/bin PGSINDI_KERNEL=avx512
		mount -t proc proc /proc
		mount -t devtmpfs dev /dev
		run() {
		  for flag in ${flags[$1]}; do
		    grep -qw "\${flag#?}" /proc/cpuinfo && found=+ || found=-
		    [ "\$found\${flag#?}" = "\$flag" ] || { echo "guest: the CPU should have \$flag"; return 1; }
		  done
		  cd /simd && ./test -test.v -test.skip MatchOfWholeRows && cd /index && ./test -test.v -test.run "\$(cat pattern)"
		}
		run && echo '$passed'
		# Setting the serial line's mode waits until all output has been sent.
		stty -echo
		poweroff -f
	EOF
	chmod +x "$root/init"

	mkdir -p "$cd"
	cp "$isolinux" "$ldlinux" "$cd"
	cp "$kernel" "$cd/vmlinuz"
	(cd "$root" && find . | cpio --quiet --create --format newc --owner 0:0) >"$cd/initrd"
	# Linux does not boot on Bochs with the features in clearcpuid. The other options save time.
	cat >"$cd/isolinux.cfg" <<-EOF
		default linux
		label linux
		kernel vmlinuz
		append initrd=initrd console=ttyS0,115200 quiet nokaslr mitigations=off cryptomgr.notests clearcpuid=xsaves,xsavec,pku,fsrm
	EOF
	xorriso -report_about SORRY -as mkisofs -quiet -o "$staging/guest.iso" -b isolinux.bin -c boot.cat \
		-no-emul-boot -boot-load-size 4 -boot-info-table "$cd" 2>"$staging/xorriso.log" || fail "$(cat "$staging/xorriso.log")"
}

# boot MODEL runs the image, prints the guest's results, and fails unless the guest says that all tests passed.
boot() {
	local model=$1 console=$work/$1.console log=$work/$1.log deadline=$((SECONDS + seconds)) problem=
	cat >"$staging/bochsrc" <<-EOF
		cpu: model=$model, ips=400000000, reset_on_triple_fault=0
		megs: 1024
		romimage: file=$bios
		vgaromimage: file=$vgabios
		ata0-master: type=cdrom, path=guest.iso, status=inserted
		boot: cdrom
		display_library: term
		clock: sync=none
		speaker: enabled=0
		sound: driver=dummy
		com1: enabled=1, mode=file, dev="$console"
		log: "$log"
		panic: action=fatal
		error: action=ignore
	EOF
	: >"$console"
	# Debian's Bochs needs a terminal, which script provides, and starts in its debugger, where "c" continues.
	printf 'c\nquit\n' >"$staging/commands"
	(cd "$staging" && TERM=vt100 SHELL=/bin/sh exec script --quiet --command \
		'echo $$ >bochs.pid; exec bochs -q -f bochsrc -rc commands' "$work/$model.screen") </dev/null >/dev/null &

	while [[ -z $problem ]] && kill -0 $! 2>/dev/null; do
		sleep 1
		if grep -aq 'Kernel panic' "$console"; then
			problem="the guest's kernel panicked"
		elif ((SECONDS > deadline)); then
			problem="the guest did not finish in $seconds s; if it is only slow, raise GUEST_SECONDS"
		fi
	done
	stop_bochs

	tr -d '\r' <"$console" | grep -avE '^(=== |\s+--- PASS)' || true
	[[ -n $problem ]] || grep -aq "^$passed" "$console" || problem="a test failed, or the guest died"
	[[ -z $problem ]] || fail "$model: $problem; see $work/$model.*"
}

stop_bochs() {
	# Bochs catches the gentler signals.
	[[ -z $(jobs -r) || ! -s $staging/bochs.pid ]] || kill -KILL "$(<"$staging/bochs.pid")" 2>/dev/null || true
	wait
	rm -f "$staging/bochs.pid"
}

(($# >= 2)) || fail "usage: $0 INDEX_TESTS MODEL..."
index_tests=$1
shift
for model; do
	[[ -v flags[$model] ]] || fail "unknown CPU model $model; use one of: ${!flags[*]}"
done
check_packages
mkdir -p "$work"
staging=$(mktemp -d "$work/run.XXXXXX")
root=$staging/root
trap 'stop_bochs; rm -rf "$staging"' EXIT
[[ -f $kernel ]] || fetch_kernel
build_tests
for model; do
	started=$SECONDS
	echo "== $model (${flags[$model]})"
	build_image "$model"
	boot "$model"
	echo "== $model passed in $((SECONDS - started)) s"
done
