package schema

import "strings"

// A table's catalog version is a text that changes whenever its rows or its key
// may have changed in a way that the replication stream does not show. The proxy reads it
// in a client's session for each search, and on its own connection together
// with the definitions of the indexes. An index answers only a session that sees
// the same version as the proxy did.
//
// It is TableVersion followed by PartitionsVersion. Both read only the system
// catalogs, and take no lock on the table.

// TableVersion is an SQL expression over a row of pg_class with the alias c.
//
// A catalog row's xmin changes with every ALTER that touches it, even if a later one
// undoes the change. The table's relfilenode is left out, because TRUNCATE is streamed
// and VACUUM FULL changes no value. The server's start time tells servers apart.
var TableVersion = Qualify(`@concat_ws(' ', EXTRACT(epoch FROM @pg_postmaster_start_time()), c.oid, c.relreplident,
	ARRAY(SELECT v.indexrelid FROM @pg_index v WHERE v.indrelid @= c.oid AND v.indisvalid
	         AND CASE WHEN c.relreplident @= 'i' THEN v.indisreplident ELSE v.indisprimary END),
	ARRAY(SELECT v.xmin FROM @pg_attribute v WHERE v.attrelid @= c.oid AND v.attnum @>= 1::@int2 ORDER BY v.attnum),
	(SELECT @concat_ws(' ', '` + publishedWord + `', r.oid, r.xmin, p.xmin) FROM @pg_publication p, @pg_publication_rel r
	  WHERE p.pubname @= '` + Publication + `' AND r.prpubid @= p.oid AND r.prrelid @= c.oid))`)

const publishedWord = "published"

// IsPublished reports whether a catalog version belongs to a table in pgsindi's publication.
func IsPublished(version string) bool { return strings.Contains(version, publishedWord) }

// PartitionsVersion returns an SQL expression over a row of pg_class with the alias c. It is empty
// for a table without descendants, and changes when one is added, removed, rewritten or truncated.
//
// file is an expression for the relfilenode of the descendant h.inhrelid, which is NULL if that is
// partitioned. The recursion has one row for each level of the tree. Its LIMIT keeps the
// estimated cost below the threshold of JIT compilation.
func PartitionsVersion(file string) string {
	return Qualify(`CASE WHEN c.relhassubclass THEN (
	WITH RECURSIVE levels (parents, digest) AS (
		SELECT ARRAY[c.oid], NULL::@int8
		UNION ALL
		SELECT below.* FROM (SELECT parents FROM levels WHERE parents IS NOT NULL LIMIT 1) above, LATERAL (
			SELECT @array_agg(child) FILTER (WHERE file IS NULL),
			       @bit_xor(@hashtextextended(link::@text COLLATE @"C", @hashoidextended(child, COALESCE(file, 0::@oid)::@int8)))
			  FROM (SELECT h.inhrelid, h.xmin, ` + file + ` FROM @pg_inherits h WHERE h.inhparent @= ANY (above.parents) OFFSET 0)
			       AS children (child, link, file)) below)
	SELECT @concat_ws(' ', CASE WHEN @count(digest) @<> 0 THEN '' END, @bit_xor(digest)) FROM levels) ELSE '' END`)
}

// The arguments of PartitionsVersion.
const (
	// LatestFile is cheap, because it reads the catalog cache. Like a scan of the table, it uses the latest file, whatever the snapshot.
	LatestFile = `@pg_relation_filenode(h.inhrelid)`
	// SnapshotFile is read with the statement's snapshot, so it agrees with the rest of the statement.
	SnapshotFile = `(SELECT NULLIF(f.relfilenode, 0::@oid) FROM @pg_class f WHERE f.oid @= h.inhrelid)`
)
