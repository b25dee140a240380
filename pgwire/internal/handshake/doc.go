// Package handshake opens the two connections of a session. It negotiates TLS
// with the client and reads its startup packet (Client), passes the packet to a
// server (Dial), and checks the method of authentication (Login).
//
// It knows nothing of statements, or of what happens after the login.
//
// Invariants:
//
//   - The client logs in as itself. The proxy's own password and client
//     certificate are never sent.
//   - Nothing that the client sends after its startup packet reaches Postgres
//     while Login may still refuse the client.
package handshake
