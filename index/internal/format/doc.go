// Package format writes a snapshot of the index to files, and reads it back. It
// knows nothing of searches, or of where the files are kept.
//
// A snapshot has one file for each segment, one for each vocabulary, and a root
// file that names the others. In version 1 of the format, a number is a uint32,
// and an array is stored as it lies in memory, without padding:
//
//	file:        "SINDIidx", version, the file's name, body, CRC-32C of all that
//	root body:   labels per row, number of vocabularies, number of segments,
//	             the name of each vocabulary's file, and for each segment:
//	             its vocabulary (from 1, or 0 for none), the length of its
//	             deletion bitmap in words, its file's name, the bitmap
//	vocabulary:  a dictionary
//	segment:     the dictionary of keys, the dictionary of local terms,
//	             the lengths of five arrays (see writeSegment),
//	             the arrays (see segmentArrays)
//	dictionary:  number of names, bytes of text, a uint64 for each name, the text
//
// The byte order is the machine's. On a machine with the other byte order, the
// version does not match, so the file is refused.
//
// Invariants:
//   - A file's name always stands for the same content, so a file that was saved
//     once need not be saved again.
//   - A damaged or truncated file gives an error. Each length is checked against
//     the size of the file before anything is allocated for it.
package format
