//go:build v4

package main

import "github.com/jackc/pgx/v4"

type (
	conn  = pgx.Conn
	batch = pgx.Batch
)

var connect, copyFromRows = pgx.Connect, pgx.CopyFromRows

// The connection options for each way in which pgx can send a query.
var modes = map[string]string{
	"prepare":  "",
	"describe": "statement_cache_mode=describe",
	"uncached": "statement_cache_capacity=0",
	"simple":   "prefer_simple_protocol=true",
}
