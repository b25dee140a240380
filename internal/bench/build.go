package bench

import (
	"context"
	"os"
	"regexp"
	"runtime/debug"
	"strconv"
	"syscall"
	"time"

	"github.com/pgsindi/pgsindi/index"
)

// A build is an index and what it cost.
type build struct {
	cost
	// view is nil if the index is the proxy's.
	view *index.View
	// samples returns how many samples the index's recall calibration has.
	samples func(context.Context) (int, error)
}

type cost struct {
	BuildSeconds  float64 `json:"build_seconds"`
	IndexBytes    int64   `json:"index_bytes"`
	DiskBytes     int64   `json:"disk_bytes,omitempty"`
	ResidentBytes int64   `json:"resident_bytes"`
	PeakBytes     int64   `json:"peak_bytes"`
}

// measureBuild times load, waits for the merges that follow it, and measures the
// process's memory, not counting that of the run's earlier indexes.
func (r *run) measureBuild(ctx context.Context, load func() error, size func() (int64, error)) (c cost, err error) {
	before := residentBytes()
	if r.idleBytes == 0 {
		r.idleBytes = before
	}
	// Reset Linux's record of the peak memory. If that fails, the peak is that of the whole run.
	_ = os.WriteFile("/proc/self/clear_refs", []byte("5"), 0)

	start := time.Now()
	if err := load(); err != nil {
		return c, err
	}
	c.BuildSeconds = time.Since(start).Seconds()
	if c.IndexBytes, err = r.awaitIdle(ctx, size); err != nil {
		return c, err
	}
	others := before - r.idleBytes
	c.ResidentBytes = residentBytes() - others
	c.PeakBytes = max(memoryStatus("VmHWM")-others, c.ResidentBytes)
	return c, nil
}

// awaitIdle returns an index's size once that has stopped changing and the
// process is idle. The size alone is not enough, because it is steady during a merge.
func (r *run) awaitIdle(ctx context.Context, size func() (int64, error)) (int64, error) {
	const pause, idle, timeout = 200 * time.Millisecond, 10 * time.Millisecond, 5 * time.Minute
	deadline := time.Now().Add(timeout)
	for previous, busy := int64(-1), true; ; {
		bytes, err := size()
		if err != nil || bytes == previous && !busy {
			return bytes, err
		}
		if time.Now().After(deadline) {
			r.say("The process is still busy after %v; measuring all the same.", timeout)
			return bytes, nil
		}
		used := cpuTime()
		if err := sleep(ctx, pause); err != nil {
			return 0, err
		}
		previous, busy = bytes, cpuTime()-used > idle
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err()
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// residentBytes returns the resident memory after a garbage collection.
func residentBytes() int64 {
	debug.FreeOSMemory()
	return memoryStatus("VmRSS")
}

// memoryStatus returns a field of /proc/self/status in bytes, or zero on a system without that file.
func memoryStatus(name string) int64 {
	status, _ := os.ReadFile("/proc/self/status")
	match := regexp.MustCompile(name + `:\s*(\d+) kB`).FindSubmatch(status)
	if match == nil {
		return 0
	}
	kB, _ := strconv.ParseInt(string(match[1]), 10, 64)
	return kB << 10
}
