package bench

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/klauspost/cpuid/v2"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/simd"
)

// A line is the result of one setting. docs/performance.md explains the fields.
type line struct {
	Engine       string      `json:"engine"`
	Via          string      `json:"via"`
	Type         corpus.Type `json:"type,omitempty"`
	Setting      string      `json:"setting"`
	Effort       float64     `json:"effort,omitempty"`
	TargetRecall float64     `json:"target_recall,omitempty"`

	Recall          float64            `json:"recall"`
	Short           float64            `json:"short"`
	UnseenRecall    *float64           `json:"unseen_recall,omitempty"`
	QPS             float64            `json:"qps"`
	P50             float64            `json:"p50_ms"`
	P99             float64            `json:"p99_ms"`
	WritesPerSecond float64            `json:"writes_per_second,omitempty"`
	ReadBytes       int64              `json:"read_bytes,omitempty"`
	Ratios          map[string]float64 `json:"ratios,omitempty"`
	cost

	K        int    `json:"k"`
	Threads  int    `json:"threads"`
	Rows     int64  `json:"rows"`
	Queries  int    `json:"queries"`
	Kernel   string `json:"kernel"`
	CPU      string `json:"cpu"`
	Postgres string `json:"postgres,omitempty"`
}

// ratio records a/b, unless b could not be measured.
func (l *line) ratio(name string, a, b float64) {
	if b <= 0 {
		return
	}
	if l.Ratios == nil {
		l.Ratios = map[string]float64{}
	}
	l.Ratios[name] = a / b
}

func (r *run) print(settings []*setting) error {
	lines := make([]line, len(settings))
	for i, s := range settings {
		l := s.line
		l.Engine = "postgres"
		if s.build != nil {
			l.Engine, l.cost = "pgsindi", s.build.cost
		}
		l.K, l.Threads, l.Rows, l.Queries = r.K, r.Threads, r.set.Rows, len(s.grader.queries)
		l.Kernel, l.CPU = simd.Kernel(), cmp.Or(cpuid.CPU.BrandName, runtime.GOARCH)
		lines[i] = l
	}
	if !r.JSON {
		_, err := r.Stdout.Write(table(lines))
		return err
	}
	encoder := json.NewEncoder(r.Stdout)
	for _, l := range lines {
		if err := encoder.Encode(l); err != nil {
			return err
		}
	}
	return nil
}

// table formats the results: first a row for each line, and then a row for each index.
func table(lines []line) []byte {
	var text bytes.Buffer
	first := lines[0]
	fmt.Fprintf(&text, "rows %d, queries %d, k %d, threads %d, kernel %s, CPU %s", first.Rows, first.Queries, first.K, first.Threads, first.Kernel, first.CPU)
	if first.Postgres != "" {
		fmt.Fprint(&text, ", Postgres ", first.Postgres)
	}

	w := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "\n\nENGINE\tVIA\tSETTING\tRECALL\tUNSEEN\tQPS\tP50 MS\tP99 MS\tNOTES")
	for _, l := range lines {
		unseen := ""
		if l.UnseenRecall != nil {
			unseen = fmt.Sprintf("%.4f", *l.UnseenRecall)
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%.4f\t%s\t%.1f\t%.3f\t%.3f\t%s\n", l.Engine, l.route(), l.Setting, l.Recall, unseen, l.QPS, l.P50, l.P99, l.notes())
	}

	fmt.Fprintln(w, "\nINDEX\tBUILD S\tINDEX MB\tRESIDENT MB\tPEAK MB")
	shown := map[cost]bool{{}: true}
	for _, l := range lines {
		if shown[l.cost] {
			continue
		}
		shown[l.cost] = true
		name := l.route()
		if strings.HasSuffix(l.Setting, updatedSuffix) {
			name += updatedSuffix
		}
		if l.DiskBytes > 0 {
			name += fmt.Sprintf(" with %.1f MB on disk", float64(l.DiskBytes)/1e6)
		}
		fmt.Fprintf(w, "%s\t%.2f\t%.1f\t%.1f\t%.1f\n", name, l.BuildSeconds, float64(l.IndexBytes)/1e6, float64(l.ResidentBytes)/1e6, float64(l.PeakBytes)/1e6)
	}
	_ = w.Flush() // writing to a buffer cannot fail
	return text.Bytes()
}

func (l *line) route() string { return strings.TrimSpace(l.Via + " " + string(l.Type)) }

func (l *line) notes() string {
	var notes []string
	for _, name := range slices.Sorted(maps.Keys(l.Ratios)) {
		notes = append(notes, fmt.Sprintf("%s %.2f", name, l.Ratios[name]))
	}
	if l.ReadBytes > 0 {
		notes = append(notes, fmt.Sprintf("%.1f MB read", float64(l.ReadBytes)/1e6))
	}
	if l.Short > 0 {
		notes = append(notes, fmt.Sprintf("%.0f%% of results short", 100*l.Short))
	}
	if l.WritesPerSecond > 0 {
		notes = append(notes, fmt.Sprintf("%.0f writes a second", l.WritesPerSecond))
	}
	return strings.Join(notes, ", ")
}
