//go:build clients

package benchmarks

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/klauspost/cpuid/v2"

	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

const relayRounds = 7

var shortConnections = flag.Int("connections", 100_000, "how many short ones BenchmarkSessions makes")

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// pgbenchInTurns runs pgbench -S through two relays, and returns the transactions a second. The
// two runs are stopped and continued in short turns, so that the machine's noise falls on both alike.
func pgbenchInTurns(s *harness.Site, addresses [2]string, first int, args ...string) (speeds [2]float64) {
	const seconds, turn, turns = 10, 100 * time.Millisecond, 90
	var runs [2]*exec.Cmd
	var outputs [2]bytes.Buffer
	var ran [2]time.Duration
	for who, address := range addresses {
		runs[who] = exec.Command(s.PG.Bin("pgbench"), append(args, "--select-only", "--no-vacuum", fmt.Sprint("--time=", seconds), s.URLAt(address))...)
		runs[who].Stdout, runs[who].Stderr = &outputs[who], &outputs[who]
		harness.Must(s.T, runs[who].Start())
		harness.Must(s.T, runs[who].Process.Signal(syscall.SIGSTOP))
	}
	// Each pgbench starts its clock in one of its first turns, and finds its time up when it is continued at the end.
	over := time.After(seconds*time.Second + 6*turn)
	for i := range turns {
		who, started := (first+i)%2, time.Now()
		harness.Must(s.T, runs[who].Process.Signal(syscall.SIGCONT))
		time.Sleep(turn)
		harness.Must(s.T, runs[who].Process.Signal(syscall.SIGSTOP))
		ran[who] += time.Since(started)
	}
	<-over
	for who, run := range runs {
		if err := errors.Join(run.Process.Signal(syscall.SIGCONT), run.Wait()); err != nil {
			s.T.Fatalf("%v\n%s", err, &outputs[who])
		}
		done, _ := strconv.ParseFloat(regexp.MustCompile(`processed: (\d+)`).FindStringSubmatch(outputs[who].String())[1], 64)
		speeds[who] = done / ran[who].Seconds()
	}
	return speeds
}

// BenchmarkRelay measures the relay beside PgBouncer in session mode.
func BenchmarkRelay(b *testing.B) {
	s := harness.EmptySite(b, harness.OwnServer(b, pgtest.Options{})).Install().Serve()
	bouncer, _ := s.PgBouncer(s.PG.Addr(), "pool_mode = session")
	initialize := func(scale string) {
		if output, err := exec.Command(s.PG.Bin("pgbench"), "--initialize", "--scale="+scale, s.URLAt(s.PG.Addr())).CombinedOutput(); err != nil {
			b.Fatalf("%v\n%s", err, output)
		}
	}
	initialize("1")
	s.Direct.Exec("CREATE TABLE sink (LIKE pgbench_accounts)")
	fmt.Println(cpuid.CPU.BrandName)

	addresses := [2]string{s.ProxyAddr, bouncer}
	race := func(name, unit string, round func(first int) (speeds [2]float64)) {
		b.Run(name, func(*testing.B) {
			var ours, theirs, ratios []float64
			for i := range relayRounds {
				speeds := round(i % 2)
				ours, theirs, ratios = append(ours, speeds[0]), append(theirs, speeds[1]), append(ratios, speeds[0]/speeds[1])
			}
			fmt.Printf("%-12s %s: pgsindi %.0f, PgBouncer %.0f; ratio %.2f, from %.2f to %.2f\n",
				name, unit, median(ours), median(theirs), median(ratios), slices.Min(ratios), slices.Max(ratios))
		})
	}
	for _, clients := range []string{"1", "8"} {
		for _, mode := range []string{"simple", "prepared"} {
			race(mode+"-"+clients, "transactions a second", func(first int) [2]float64 {
				return pgbenchInTurns(s, addresses, first, "--protocol="+mode, "--client="+clients)
			})
		}
	}

	// Each COPY runs in a session that has run it before. The filter spares Postgres the writes, so that the relay counts for more.
	initialize("20")
	var rows bytes.Buffer
	sessions := map[string]*pgconn.PgConn{}
	for _, address := range []string{s.ProxyAddr, bouncer} {
		rows.Reset()
		sessions[address] = harness.Dial(b, s.URLAt(address)).Conn.PgConn()
		_, err := sessions[address].CopyTo(ctx, &rows, "COPY pgbench_accounts TO STDOUT")
		harness.Must(b, err)
	}
	raceCopy := func(name string, run func(*pgconn.PgConn) (pgconn.CommandTag, error)) {
		race(name, "MB a second", func(first int) (speeds [2]float64) {
			for _, who := range []int{first, 1 - first} {
				started := time.Now()
				_, err := run(sessions[addresses[who]])
				harness.Must(b, err)
				speeds[who] = float64(rows.Len()) / 1e6 / time.Since(started).Seconds()
			}
			return speeds
		})
	}
	raceCopy("copy-out", func(c *pgconn.PgConn) (pgconn.CommandTag, error) {
		return c.CopyTo(ctx, io.Discard, "COPY pgbench_accounts TO STDOUT")
	})
	raceCopy("copy-in", func(c *pgconn.PgConn) (pgconn.CommandTag, error) {
		return c.CopyFrom(ctx, bytes.NewReader(rows.Bytes()), "COPY sink FROM STDIN WHERE aid < 0")
	})
}

// BenchmarkSessions measures what idle clients cost, and what short connections leave behind.
func BenchmarkSessions(b *testing.B) {
	const idle, workers = 1000, 4
	s := harness.EmptySite(b, harness.OwnServer(b, pgtest.Options{Settings: map[string]string{"max_connections": "1100"}})).Install()
	bouncer, bouncerPID := s.PgBouncer(s.PG.Addr(), "pool_mode = session", "max_client_conn = 1100", "default_pool_size = 1100")
	s.Serve()
	// Each client has filled the buffers of both directions before it falls idle.
	busy := harness.Query("SELECT '" + strings.Repeat("x", 40_000) + "'")
	cost := func(address string, pid int) float64 {
		before := harness.MemoryOf(b, pid, "VmRSS")
		for range idle {
			c := s.Raw(address)
			defer c.Close()
			harness.WantMention(b, c.Exchange(busy), "SELECT 1")
		}
		return (harness.MemoryOf(b, pid, "VmRSS") - before) / idle / 1000
	}
	ours := cost(s.ProxyAddr, s.Proxy.Cmd.Process.Pid)
	s.Admin.Until("SELECT count(*) < 20 FROM pg_stat_activity")
	fmt.Printf("KB for an idle client: pgsindi %.0f, PgBouncer %.0f\n", ours, cost(bouncer, bouncerPID))
	harness.Must(b, syscall.Kill(bouncerPID, syscall.SIGKILL))

	var counts []string
	for _, connections := range []int{*shortConnections / 100, *shortConnections} {
		s.Proxy.Stop(syscall.SIGTERM)
		s.Serve()
		var running sync.WaitGroup
		for range workers {
			running.Go(func() {
				for range connections / workers {
					c := harness.DialRaw(b, s.ProxyAddr)
					c.Send(s.Startup(s.Owner, pgproto3.ProtocolVersion30), harness.Query("SELECT 1"), &pgproto3.Terminate{})
					if replies, _ := io.ReadAll(c); !strings.Contains(string(replies), "SELECT 1") {
						b.Errorf("a short connection got %q", replies)
					}
					c.Close()
				}
			})
		}
		running.Wait()
		time.Sleep(time.Second) // for the last sessions to end
		descriptors, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.Proxy.Cmd.Process.Pid))
		harness.Must(b, err)
		resident := harness.MemoryOf(b, s.Proxy.Cmd.Process.Pid, "VmRSS")
		s.Proxy.Stop(syscall.SIGQUIT) // which lists the goroutines
		dump := s.Proxy.Output.String()
		goroutines := strings.Count(dump, "\ncreated by ") - strings.Count(dump, "\ncreated by runtime.")
		counts = append(counts, fmt.Sprintf("%d goroutines, %d descriptors", goroutines, len(descriptors)))
		fmt.Printf("After %d connections: %s, %.1f MB resident\n", connections, counts[len(counts)-1], resident/1e6)
	}
	harness.WantEqual(b, "what is left after more connections", counts[1], counts[0])
}
