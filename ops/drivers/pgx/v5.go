//go:build v5

package main

import "github.com/jackc/pgx/v5"

type (
	conn  = pgx.Conn
	batch = pgx.Batch
)

var connect, copyFromRows = pgx.Connect, pgx.CopyFromRows

// The connection options for each way in which pgx can send a query.
var modes = map[string]string{
	"cache_statement": "",
	"cache_describe":  "default_query_exec_mode=cache_describe",
	"describe_exec":   "default_query_exec_mode=describe_exec",
	"exec":            "default_query_exec_mode=exec",
	"simple":          "default_query_exec_mode=simple_protocol",
}
