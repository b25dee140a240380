// Package format writes a snapshot of the index to files, and reads it back. It
// knows nothing of searches, or of where the files are kept.
//
// A snapshot has one file for each segment, one for each vocabulary, and a root
// file that names the others. In version 2 of the format, a number is a uint32,
// and an array is stored as it lies in memory, without padding:
//
//	file:        "SINDIidx", version, the file's name, body, CRC-32C of all that
//	root body:   labels per row, number of vocabularies, number of segments,
//	             the name of each vocabulary's file, and for each segment:
//	             its vocabulary (from 1, or 0 for none), the length of its
//	             deletion bitmap in words, its file's name, the bitmap;
//	             then the length of the statistics, and their bytes
//	vocabulary:  a dictionary
//	segment:     the dictionary of keys, the dictionary of local terms,
//	             six lengths (see writeSegment), the arrays of segment.Core.Arrays,
//	             the heads of the posting lists, the vectors, the tails of the lists
//	dictionary:  number of names, bytes of text, a uint64 for each name, the text
//
// The last three arrays of a segment can be used in place, from a mapping of the file.
//
// Version 1 has no statistics in its root, and other arrays in its segments, which
// version1.go describes. Load seals those segments anew from their rows.
//
// The byte order is the machine's. On a machine with the other byte order, the
// version does not match, so the file is refused.
//
// Invariants:
//   - A file's name always stands for the same content, so a file that was saved
//     once need not be saved again. What is read from version 1 gets new names.
//   - A damaged or truncated file gives an error. Each length is checked against
//     the size of the file before anything is allocated for it.
//   - Bytes of a mapped file go into another file only after their checksum has been verified.
package format
