package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/jackc/pgx/v5"
	"github.com/spf13/cobra"

	"github.com/pgsindi/pgsindi/internal/replica/shards"
)

// parseUpstream parses --upstream, which may be empty only if libpq's environment variables name a server or a database.
func parseUpstream(upstream string) (*pgx.ConnConfig, error) {
	if upstream == "" && os.Getenv("PGHOST")+os.Getenv("PGDATABASE")+os.Getenv("PGSERVICE") == "" {
		return nil, errors.New("no database given; pass --upstream postgres://user@host:5432/dbname")
	}
	config, err := pgx.ParseConfig(upstream)
	if err != nil {
		return nil, fmt.Errorf("--upstream: %w; give a URL such as postgres://user@host:5432/dbname", err)
	}
	return config, nil
}

func connectUpstream(ctx context.Context, upstream string) (*pgx.Conn, error) {
	config, err := parseUpstream(upstream)
	if err != nil {
		return nil, err
	}
	return pgx.ConnectConfig(ctx, config)
}

// shardLoginFlags adds --shard-user. The password has no flag, because other users can see a process's arguments.
func shardLoginFlags(cmd *cobra.Command, login *shards.Login) {
	cmd.Flags().StringVar(&login.User, "shard-user", "",
		"on Citus, a `role` without other rights that the proxy logs in as to register new shards; its password is in PGSINDI_SHARD_PASSWORD")
	login.Password = os.Getenv("PGSINDI_SHARD_PASSWORD")
}
