// Its argument is the version of pgx, which a program built without modules cannot look up.
package main

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"sort"
	"strconv"
	"strings"
	"time"
)

const selectMeter = "SELECT value, installed FROM meters WHERE id = $1"

var ctx = context.Background()

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func open(port, options string) *conn {
	return must(connect(ctx, "port="+os.Getenv(port)+" "+options))
}

func scan(row interface{ Scan(...any) error }) (value int) {
	var installed time.Time
	check(row.Scan(&value, &installed))
	return value
}

func migrate(writer *conn) {
	tx := must(writer.Begin(ctx))
	must(tx.Exec(ctx, "CREATE TABLE meters (id bigint PRIMARY KEY, value int, installed timestamptz DEFAULT now())"))
	must(tx.CopyFrom(ctx, []string{"meters"}, []string{"id", "value"}, copyFromRows([][]any{{1, 0}, {2, 0}})))
	check(tx.Commit(ctx))
}

func testAMigrationIsSeenAtOnce(reader, writer *conn) {
	// Repeated so that the old row is in memory, where it could go stale.
	for round := 0; round < 300; round++ {
		scan(reader.QueryRow(ctx, selectMeter, 1))
	}
	must(writer.Exec(ctx, "ALTER TABLE meters ALTER value TYPE int USING value + 7"))
	if value := scan(reader.QueryRow(ctx, selectMeter, 1)); value != 7 {
		panic(fmt.Sprint("expected 7, got ", value))
	}
}

func readInBatch(reader *conn) int {
	var queries batch
	queries.Queue(selectMeter, 1)
	queries.Queue(selectMeter, 2)
	results := reader.SendBatch(ctx, &queries)
	first, second := scan(results.QueryRow()), scan(results.QueryRow())
	check(results.Close())
	if first != second {
		panic(fmt.Sprint("the rows differ: ", first, second))
	}
	return first
}

func readInTransaction(reader *conn) int {
	tx := must(reader.Begin(ctx))
	value := scan(tx.QueryRow(ctx, selectMeter, 1))
	check(tx.Commit(ctx))
	return value
}

func main() {
	reader, writer := open("READ_PORT", ""), open("WRITE_PORT", "")
	migrate(writer)
	testAMigrationIsSeenAtOnce(reader, writer)

	ways := map[string]func() int{
		"batch":       func() int { return readInBatch(reader) },
		"transaction": func() int { return readInTransaction(reader) },
	}
	for name, options := range modes {
		connection := open("READ_PORT", options)
		ways[name] = func() int { return scan(connection.QueryRow(ctx, selectMeter, 1)) }
	}
	var names []string
	for name := range ways {
		names = append(names, name)
	}
	sort.Strings(names)

	fmt.Println(os.Args[1]+":", strings.Join(names, " "))
	for input := bufio.NewScanner(os.Stdin); input.Scan(); {
		verb, argument, _ := strings.Cut(input.Text(), " ")
		if verb == "read" {
			fmt.Println(ways[argument]())
		} else {
			must(writer.Exec(ctx, "UPDATE meters SET value = $1", must(strconv.Atoi(argument))))
			fmt.Println("written")
		}
	}
}
