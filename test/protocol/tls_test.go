package protocol

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

func newKeyPair(t testing.TB) harness.KeyPair {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	harness.Must(t, err)
	template := &x509.Certificate{
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		IsCA: true, BasicConstraintsValid: true,
	}
	template.Subject.CommonName = "127.0.0.1" // libpq 14 looks only there
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	harness.Must(t, err)
	secret, err := x509.MarshalPKCS8PrivateKey(key)
	harness.Must(t, err)
	dir := t.TempDir()
	pair := harness.KeyPair{Cert: filepath.Join(dir, "server.crt"), Key: filepath.Join(dir, "server.key")}
	harness.Must(t, os.WriteFile(pair.Cert, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), 0o600))
	harness.Must(t, os.WriteFile(pair.Key, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: secret}), 0o600))
	return pair
}

// secureSite returns a site whose server has TLS with the returned certificate, after some lines of pg_hba.conf.
func secureSite(t *testing.T, hba ...string) (*harness.Site, harness.KeyPair) {
	t.Parallel()
	s, pair := harness.SiteWithoutPgvector(t, harness.OwnServer(t, pgtest.Options{HBA: hba, TLS: true})).Install().Docs(corpus.JSONB, 100), newKeyPair(t)
	s.Admin.Exec("ALTER SYSTEM SET ssl = on")
	s.Admin.Exec("ALTER SYSTEM SET ssl_ca_file = 'server.crt'")
	s.Restart(false, func(dataDir string) error {
		info, err := os.Stat(dataDir)
		for _, path := range []string{pair.Cert, pair.Key} {
			to := filepath.Join(dataDir, filepath.Base(path))
			err = errors.Join(err, harness.CopyTree(path, to), os.Chown(to, int(info.Sys().(*syscall.Stat_t).Uid), -1))
		}
		return err
	})
	return s, pair
}

func TestEveryWayOfSCRAM(t *testing.T) {
	s, own := secureSite(t, "host all app 127.0.0.1/32 scram-sha-256", "host all old 127.0.0.1/32 md5")
	// SASLprep changes this password.
	const password, inURL = "s\u2168cret", "app:s%E2%85%A8cret"
	s.Admin.Exec("CREATE ROLE app LOGIN PASSWORD '" + password + "'; SET password_encryption = md5; CREATE ROLE old LOGIN PASSWORD 'secret'")
	other := newKeyPair(t)
	const plain, secure, bound, unbound = "sslmode=disable", "sslmode=require", "channel_binding=require", "sslmode=require&channel_binding=disable"
	for _, way := range []struct {
		upstream string
		flags    []string
		clients  map[string]string
	}{
		{plain, other.Flags(), map[string]string{plain: "app|f", secure: "app|f"}},
		{secure, own.Flags(), map[string]string{plain: "app|t", secure: "app|t", bound: "app|t"}},
		{secure, other.Flags(), map[string]string{plain: "app|t", unbound: "app|t", secure: "with --take-passwords"}},
		{secure, other.Flags("--take-passwords", "--require-tls"), map[string]string{secure: "app|t", plain: "only connections with TLS"}},
	} {
		s.ServeAgain(way.upstream, append(way.flags, "--log-level", "debug")...)
		const who = "SELECT current_user, ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"
		for client, want := range way.clients {
			harness.WantMention(t, s.Psql(s.ProxyURL(inURL)+"?"+client, who), want)
			if strings.HasPrefix(want, "app") {
				harness.WantMention(t, s.Psql(s.ProxyURL("app:wrong")+"?"+client, who), `password authentication failed for user "app"`)
			}
		}
		harness.WantMention(t, s.Psql(s.ProxyURL("old:secret")+"?"+secure, who), "old|")
		s.Searcher().Finds(harness.TopOfW)
		harness.WantEqual(t, "a password is in the log", strings.Contains(s.Proxy.Output.String(), "cret"), false)
	}
}

func TestUpstreamSSLMode(t *testing.T) {
	s, own := secureSite(t, "hostnossl all tls_only all reject", "hostssl all plain_only all reject", "hostssl all by_cert all cert")
	s.Admin.Exec("CREATE ROLE tls_only LOGIN; CREATE ROLE plain_only LOGIN; CREATE ROLE by_cert LOGIN")
	const encrypted, refused = "SELECT 'ssl ' || ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()", "cannot connect to Postgres"
	for parameters, outcomes := range map[string]map[string]string{
		"sslmode=allow":   {"tls_only": "ssl true", "plain_only": "ssl false"},
		"sslmode=prefer":  {"tls_only": "ssl true", "plain_only": "ssl false"},
		"sslmode=require": {"plain_only": "pg_hba.conf rejects"},

		"sslmode=verify-full&sslrootcert=" + own.Cert:           {"tls_only": "ssl true"},
		"sslmode=verify-full&sslrootcert=" + newKeyPair(t).Cert: {"tls_only": refused},
		// The proxy does not present its own client certificate on behalf of a client.
		"sslmode=require&sslcert=" + own.Cert + "&sslkey=" + own.Key: {"by_cert": "requires a valid client certificate"},
	} {
		s.ServeAgain(parameters)
		for role, want := range outcomes {
			harness.WantMention(t, s.Psql(s.ProxyURL(role), encrypted), want)
		}
	}
	if s.Admin.Number("SHOW server_version_num") >= 170000 {
		s.ServeAgain("sslmode=require&sslnegotiation=direct")
		harness.WantMention(t, s.Psql(s.ProxyURL("tls_only"), encrypted), "ssl true")
	}
}

// startTLS has a connection ask for TLS, or start with it.
func startTLS(c *harness.RawConn, direct bool, protocols ...string) *harness.RawConn {
	c.T.Helper()
	if !direct {
		harness.WantEqual(c.T, "the answer to SSLRequest", ask(c, &pgproto3.SSLRequest{}), 'S')
	}
	return harness.NewRaw(c.T, tls.Client(c.Conn, &tls.Config{InsecureSkipVerify: true, NextProtos: protocols}))
}

func ask(c *harness.RawConn, request pgproto3.FrontendMessage) byte {
	c.T.Helper()
	c.Send(request)
	var answer [1]byte
	_, err := io.ReadFull(c, answer[:])
	harness.Must(c.T, err)
	return answer[0]
}

func TestWaysIntoTLS(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 100).Linked().Serve(newKeyPair(t).Flags("--require-tls")...)
	startup := s.Startup(s.Owner, pgproto3.ProtocolVersion30)
	c := harness.DialRaw(t, s.ProxyAddr)
	harness.WantEqual(t, "the answer to GSSENCRequest", ask(c, &pgproto3.GSSEncRequest{}), 'N')
	harness.WantMention(t, startTLS(c, false).Exchange(startup), "ReadyForQuery")
	harness.WantMention(t, startTLS(harness.DialRaw(t, s.ProxyAddr), true, "postgresql").Exchange(startup), "ReadyForQuery")

	c = startTLS(harness.DialRaw(t, s.ProxyAddr), true)
	_, _ = c.Write(harness.Encoded(startup))
	harness.WantEqual(t, "direct TLS without ALPN", fmt.Sprint(c.Until("ReadyForQuery")), "[closed]")
	harness.WantMention(t, harness.DialRaw(t, s.ProxyAddr).Exchange(&pgproto3.SSLRequest{}, startup), "unencrypted data")

	// A cancel request may come inside TLS or not, whatever the session did.
	session := s.Searcher()
	request := &pgproto3.CancelRequest{ProcessID: session.Conn.PgConn().PID(), SecretKey: session.Conn.PgConn().SecretKey()}
	release := s.Link.Hold()
	defer release()
	s.Direct.Exec(harness.Promote + "7")
	for _, c := range []*harness.RawConn{harness.DialRaw(t, s.ProxyAddr), startTLS(harness.DialRaw(t, s.ProxyAddr), false)} {
		outcome := session.Begin(harness.TopOfW)
		s.AwaitHeld(1)
		harness.WantEqual(t, "the reply to a cancel request", c.Exchange(request), "closed")
		_, err := outcome()
		harness.WantEqual(t, "the canceled statement", harness.SQLState(err), "57014")
	}
	release()
	session.Finds(harness.TopOfW)
}

func TestCertificateIsReloaded(t *testing.T) {
	served, first, second := newKeyPair(t), newKeyPair(t), newKeyPair(t)
	install := func(from, to string) { harness.Must(t, harness.CopyTree(from, to)) }
	install(first.Cert, served.Cert)
	install(first.Key, served.Key)
	s, _ := secureSite(t) // for a psql that supports TLS
	s.Serve(served.Flags()...)
	verifies := func(pair harness.KeyPair) bool {
		return s.Psql(s.ProxyURL(s.Owner)+"?sslmode=verify-full&sslrootcert="+pair.Cert, "SELECT 1") == "1"
	}
	open := s.DialProxy(s.Owner)
	install(second.Cert, served.Cert)
	harness.WantEqual(t, "the old certificate is shown until the new one has its key", verifies(first), true)
	s.Proxy.Await("cannot reload the certificate")
	install(second.Key, served.Key)
	harness.Must(t, s.Proxy.Cmd.Process.Signal(syscall.SIGHUP))
	harness.WantEqual(t, "the new certificate is shown, and the old", fmt.Sprint(verifies(second), verifies(first)), "true false")
	open.Exec("SELECT 1")

	for want, flags := range map[string][]string{
		"go together": {"--tls-cert", first.Cert}, "need a certificate": {"--take-passwords"},
		"does not match": harness.KeyPair{Cert: first.Cert, Key: second.Key}.Flags(), "no such file": harness.KeyPair{Cert: first.Cert, Key: first.Key + "2"}.Flags(),
	} {
		output, _ := harness.Run(nil, append([]string{"serve", "--upstream", s.PG.URL(s.Owner, s.Database)}, flags...)...)
		harness.WantMention(t, output, want)
	}
}
