package shards

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgsindi/pgsindi/internal/replica/upstream"
)

// Listing and publishing a shard needs the installing role's rights, so sindi.follow_shard does it.
// That role can replace the function, and no check before a call can rule out a change just after
// the check. Even as SECURITY DEFINER, the function could leave a deferred trigger or a held cursor,
// which run as the session's role at commit. So it is called only in a separate session, whose role has
// no rights that the function's authors could gain by it. Only an error's text is read from that session.

// A Login names the role that calls sindi.follow_shard. If User is empty, that is the proxy's own
// role where this is safe, and otherwise the installing role, provided that it needs no password.
type Login struct{ User, Password string }

// LoginFix is the remedy for every LoginError.
const LoginFix = `On the coordinator, run "pgsindi install" again, and then: CREATE ROLE shard_lister LOGIN PASSWORD '...'; ` +
	`GRANT EXECUTE ON FUNCTION sindi.follow_shard TO shard_lister; ` +
	`Give serve and doctor --shard-user shard_lister, with its password in PGSINDI_SHARD_PASSWORD.`

// A LoginError says that the proxy has no safe way to call sindi.follow_shard.
type LoginError struct {
	// Cause is a sentence without its full stop.
	Cause string
}

func (e *LoginError) Error() string { return e.Cause + ". " + LoginFix }

// callersQuery returns the roles that might call sindi.follow_shard, best first: the role named by $1, or else
// the session's role and the function's owner. For each it says whether it is the session's role, whether
// it is safe, and whether it may call the function.
//
// An author is a role that can change what a call runs. A caller is safe if every author can become that
// caller anyway, or if the caller cannot become the proxy's role, a superuser or a role with REPLICATION.
// Only an author can make another role an author, so no other role can invalidate the answer. PUBLIC is grantee 0.
const callersQuery = `
WITH callee AS (
	SELECT n.oid AS namespace, n.nspowner, n.nspacl, f.proowner, f.proacl FROM pg_namespace n JOIN pg_proc f ON f.pronamespace = n.oid
	 WHERE n.nspname = 'sindi' AND f.proname = 'follow_shard' AND f.pronargs = 1 AND f.proargtypes[0] = 'oid'::regtype),
tables AS (SELECT c.oid, c.relowner, c.relacl FROM callee JOIN pg_class c ON c.relnamespace = namespace),
owners (oid) AS (
	SELECT nspowner FROM callee
	UNION SELECT f.proowner FROM callee JOIN pg_proc f ON f.pronamespace = namespace
	UNION SELECT relowner FROM tables
	UNION SELECT f.proowner FROM tables t JOIN pg_trigger g ON g.tgrelid = t.oid JOIN pg_proc f ON f.oid = g.tgfoid
	UNION SELECT grantee FROM callee, aclexplode(nspacl) WHERE privilege_type = 'CREATE'
	UNION SELECT grantee FROM tables, aclexplode(relacl) WHERE privilege_type = 'TRIGGER'),
authors AS (SELECT r.oid FROM pg_roles r JOIN owners o ON CASE WHEN o.oid = 0 THEN true ELSE pg_has_role(r.oid, o.oid, 'USAGE') END)
SELECT caller.rolname::text, caller.rolname = session_user,
	NOT EXISTS (SELECT FROM authors a WHERE NOT pg_has_role(a.oid, caller.oid,
		CASE WHEN current_setting('server_version_num')::int >= 160000 THEN 'SET' ELSE 'MEMBER' END))
	OR NOT EXISTS (SELECT FROM pg_roles r WHERE (r.rolsuper OR r.rolreplication OR r.rolname = session_user) AND pg_has_role(caller.oid, r.oid, 'MEMBER')),
	caller.rolreplication OR pg_has_role(caller.oid, proowner, 'USAGE') OR EXISTS (SELECT FROM aclexplode(proacl) WHERE grantee = caller.oid)
  FROM callee, pg_roles caller
 WHERE CASE WHEN $1 = '' THEN caller.rolname = session_user OR caller.oid = proowner ELSE caller.rolname::text = $1 END
 ORDER BY 2 DESC`

// choose returns the configuration of a session that may run the code of the schema sindi.
// conn is a session of the proxy's role, and own is its configuration.
func (l Login) choose(ctx context.Context, conn *pgx.Conn, own *pgx.ConnConfig) (*pgx.ConnConfig, error) {
	ctx, cancel := context.WithTimeout(ctx, upstream.ConnectTimeout)
	defer cancel()
	rows, _ := conn.Query(ctx, callersQuery, l.User)
	callers, err := pgx.CollectRows(rows, pgx.RowToStructByPos[struct {
		Name                 string
		Own, Safe, Permitted bool
	}])
	if err != nil {
		return nil, err
	}
	cause := "function sindi.follow_shard does not exist"
	if l.User != "" {
		cause += fmt.Sprintf(", or role %q does not", l.User)
	}
	for _, caller := range callers {
		switch {
		case !caller.Safe:
			cause = fmt.Sprintf("role %q must not call sindi.follow_shard, because a role with fewer rights can change the schema sindi", caller.Name)
		case !caller.Permitted:
			cause = fmt.Sprintf("role %q has not been granted sindi.follow_shard", caller.Name)
		case caller.Own:
			return own, nil
		default:
			config := own.Copy()
			if config.User, config.Password = caller.Name, ""; l.User != "" {
				config.Password = l.Password
			}
			if config.Password == "" {
				// Disconnect if Postgres asks for a password. A wrong one could count toward locking the role out.
				config.RequireAuth = "!password,!md5,!scram-sha-256"
			}
			return config, nil
		}
	}
	return nil, &LoginError{cause}
}

// dial opens the session that choose has described. If Postgres refuses the login, the error is a *LoginError.
func dial(ctx context.Context, config *pgx.ConnConfig) (*pgx.Conn, error) {
	conn, err := pgx.ConnectConfig(ctx, config)
	var cause string
	switch pgErr, _ := errors.AsType[*pgconn.PgError](err); {
	case upstream.IsRefusal(err), upstream.SQLState(err) == upstream.InsufficientPrivilege:
		cause = pgErr.Message
	case err != nil && config.Password == "" && strings.Contains(err.Error(), "authentication method requirement"):
		cause = "Postgres asks for its password"
	default:
		return conn, err
	}
	return nil, &LoginError{fmt.Sprintf("cannot log in as role %q to list this node's shards: %s", config.User, cause)}
}

// Try logs in as a Lister would, and returns the role's name. conn is a session of the proxy's role, and config is its configuration.
func (l Login) Try(ctx context.Context, conn *pgx.Conn, config *pgx.ConnConfig) (role string, err error) {
	if config, err = l.choose(ctx, conn, config); err != nil {
		return "", err
	}
	session, err := dial(ctx, config)
	if err == nil {
		upstream.Close(session)
	}
	return config.User, err
}
