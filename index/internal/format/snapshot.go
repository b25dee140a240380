package format

import (
	"cmp"
	"io"
	"io/fs"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/pgsindi/pgsindi/index/internal/mem"
	"github.com/pgsindi/pgsindi/index/internal/segment"
	"github.com/pgsindi/pgsindi/simd"
)

// maxReaders is how many segments Load reads at once.
const maxReaders = 4

// A Put stores a file, as index.View.Save describes.
type Put = func(name string, write func(io.Writer) error) error

// A Root is the name of a root file, and what it holds besides the list of segments.
type Root struct {
	Name       string
	Labels     int    // in each row
	Statistics []byte // what the index has learned from its searches; this package does not interpret them
}

// Save passes each file of a snapshot to put. The root file comes last.
func Save(s *segment.Snapshot, root Root, put Put) error {
	save := func(name string, body func(writer)) error {
		return put(name, func(to io.Writer) error { return writeFile(to, name, body) })
	}
	vocabularies := s.Vocabularies()
	for _, v := range vocabularies {
		if err := save(v.File, func(w writer) { writeDictionary(w, &v.Dictionary) }); err != nil {
			return err
		}
	}
	for _, seg := range s.Segments {
		if err := saveSegment(seg.Core, put); err != nil {
			return err
		}
	}
	return save(root.Name, func(w writer) {
		w.numbers(root.Labels, len(vocabularies), len(s.Segments))
		for _, v := range vocabularies {
			w.bytes([]byte(v.File))
		}
		for _, seg := range s.Segments {
			w.numbers(1+slices.Index(vocabularies, seg.Vocabulary), len(seg.Deleted.Words()))
			w.bytes([]byte(seg.File), mem.Bytes(seg.Deleted.Words()))
		}
		w.numbers(len(root.Statistics))
		w.bytes(root.Statistics)
	})
}

func saveSegment(c *segment.Core, put Put) error {
	return put(c.File, func(to io.Writer) (err error) {
		if err := Verify(c); err != nil {
			return err
		}
		damage := c.Guard(func() { err = writeFile(to, c.File, func(w writer) { writeSegment(w, c) }) })
		return cmp.Or(damage, err)
	})
}

// Options say how to load a snapshot.
type Options struct {
	Labels int     // in each row
	Alpha  float64 // for the segments that have to be sealed anew
	// Place is called for each segment as soon as it is in memory, on several goroutines.
	// It may replace the segment's core with another, and release it.
	Place func(*segment.Segment) error
}

// A rootEntry is what the root file says of one segment.
type rootEntry struct {
	file       string
	vocabulary int // counted from 1, or 0 for none
	deleted    []uint64
}

// Load reads a saved snapshot. The caller gets one reference to each segment.
func Load(files fs.FS, root string, options Options) (_ []segment.Segment, statistics []byte, err error) {
	vocabularyFiles, entries, statistics, err := readRoot(files, root, options.Labels)
	if err != nil {
		return nil, nil, err
	}
	vocabularies := []*segment.Vocabulary{nil}
	for _, file := range vocabularyFiles {
		err := readFile(files, file, func(r *reader) {
			name := file
			if r.version < Version {
				name = segment.NewFileName()
			}
			vocabularies = append(vocabularies, segment.NewVocabulary(name, readDictionary(r)))
		})
		if err != nil {
			return nil, nil, err
		}
	}

	segments := make([]segment.Segment, len(entries))
	var readers errgroup.Group
	readers.SetLimit(min(maxReaders, runtime.GOMAXPROCS(0)))
	for i, entry := range entries {
		readers.Go(func() error { return loadSegment(&segments[i], files, entry, vocabularies[entry.vocabulary], options) })
	}
	if err := readers.Wait(); err != nil {
		for _, seg := range segments {
			if seg.Core != nil {
				seg.Release()
			}
		}
		return nil, nil, err
	}
	return segments, statistics, nil
}

// loadSegment fills s. Even after an error, the caller must release its core if it has one.
func loadSegment(s *segment.Segment, files fs.FS, entry rootEntry, vocabulary *segment.Vocabulary, options Options) error {
	err := readFile(files, entry.file, func(r *reader) {
		f := &segment.Forward{Vocabulary: vocabulary, Keys: readDictionary(r), LocalTerms: readDictionary(r)}
		switch {
		case !r.require(f.Keys.Len() > 0 && f.Keys.Len() <= simd.Window):
		case r.version == 1:
			s.Core = readSegmentV1(r, f, options)
		default:
			s.Core = readSegment(r, f, options.Labels)
		}
		r.require(r.err == nil && deleteRows(s, entry.deleted))
	})
	if err != nil {
		return err
	}
	return options.Place(s)
}

func readRoot(files fs.FS, root string, labels int) (vocabularyFiles []string, entries []rootEntry, statistics []byte, err error) {
	err = readFile(files, root, func(r *reader) {
		savedLabels, vocabularies, segments := r.number(), r.number(), r.number()
		r.require(savedLabels == labels)
		for r.err == nil && len(vocabularyFiles) < vocabularies {
			vocabularyFiles = append(vocabularyFiles, r.fileName())
		}
		for r.err == nil && len(entries) < segments {
			vocabulary, words := r.number(), r.number()
			r.require(vocabulary <= vocabularies)
			entries = append(entries, rootEntry{r.fileName(), vocabulary, readArray[uint64](r, words)})
		}
		if r.version > 1 {
			statistics = readArray[byte](r, r.number())
		}
	})
	return vocabularyFiles, entries, statistics, err
}
