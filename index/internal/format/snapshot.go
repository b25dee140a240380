package format

import (
	"io"
	"io/fs"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/pgsindi/pgsindi/index/internal/mem"
	"github.com/pgsindi/pgsindi/index/internal/segment"
)

// maxReaders is how many segments Load reads at once.
const maxReaders = 4

// Save passes each file of a snapshot to put, as index.View.Save describes. The
// root file comes last. labels is the number of labels in each row.
func Save(s *segment.Snapshot, root string, labels int, put func(name string, write func(io.Writer) error) error) (err error) {
	save := func(name string, body func(writer)) {
		if err == nil {
			err = put(name, func(to io.Writer) error { return writeFile(to, name, body) })
		}
	}
	vocabularies := s.Vocabularies()
	for _, v := range vocabularies {
		save(v.File, func(w writer) { writeDictionary(w, &v.Dictionary) })
	}
	for _, seg := range s.Segments {
		save(seg.File, func(w writer) { writeSegment(w, seg.Core) })
	}
	save(root, func(w writer) {
		w.numbers(labels, len(vocabularies), len(s.Segments))
		for _, v := range vocabularies {
			w.bytes([]byte(v.File))
		}
		for _, seg := range s.Segments {
			w.numbers(1+slices.Index(vocabularies, seg.Vocabulary), len(seg.Deleted.Words()))
			w.bytes([]byte(seg.File), mem.Bytes(seg.Deleted.Words()))
		}
	})
	return err
}

// A rootEntry is what the root file says of one segment.
type rootEntry struct {
	file       string
	vocabulary int // counted from 1, or 0 for none
	deleted    []uint64
}

// Load reads the segments of a saved snapshot, whose rows must have the given
// number of labels. The caller gets one reference to each segment.
func Load(files fs.FS, root string, labels int) ([]segment.Segment, error) {
	vocabularyFiles, entries, err := readRoot(files, root, labels)
	if err != nil {
		return nil, err
	}
	vocabularies := []*segment.Vocabulary{nil}
	for _, file := range vocabularyFiles {
		err := readFile(files, file, func(r *reader) {
			vocabularies = append(vocabularies, segment.NewVocabulary(file, readDictionary(r)))
		})
		if err != nil {
			return nil, err
		}
	}

	loaded := segment.Snapshot{Segments: make([]segment.Segment, len(entries))}
	var readers errgroup.Group
	readers.SetLimit(min(maxReaders, runtime.GOMAXPROCS(0)))
	for i, entry := range entries {
		seg := &loaded.Segments[i]
		seg.Core = &segment.Core{File: entry.file, Forward: segment.Forward{Vocabulary: vocabularies[entry.vocabulary]}}
		seg.Retain()
		readers.Go(func() error {
			return readFile(files, entry.file, func(r *reader) { readSegment(r, seg, labels, entry.deleted) })
		})
	}
	if err := readers.Wait(); err != nil {
		loaded.ReleaseSegments()
		return nil, err
	}
	return loaded.Segments, nil
}

func readRoot(files fs.FS, root string, labels int) (vocabularyFiles []string, entries []rootEntry, err error) {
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
	})
	return vocabularyFiles, entries, err
}
