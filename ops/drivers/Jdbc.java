import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.SQLException;
import java.util.Scanner;

class Jdbc {
    static final int ROWS = 500;

    public static void main(String[] arguments) throws SQLException {
        try (var reader = connect("READ_PORT"); var writer = connect("WRITE_PORT")) {
            insertBatch(writer);
            fetchInSteps(reader);
            System.out.println(reader.getMetaData().getDriverVersion() + ": autocommit transaction");
            for (var input = new Scanner(System.in); input.hasNext(); ) {
                if (input.next().equals("read")) {
                    System.out.println(read(reader, input.next().equals("autocommit")));
                } else {
                    write(writer, input.nextInt());
                    System.out.println("written");
                }
            }
        }
    }

    static Connection connect(String port) throws SQLException {
        var url = "jdbc:postgresql://127.0.0.1:" + System.getenv(port) + "/app?sslmode=require";
        return DriverManager.getConnection(url, "app", System.getenv("PGPASSWORD"));
    }

    // The driver counts uses by text, so these pass prepareThreshold and turn named and binary.
    static int read(Connection connection, boolean autoCommit) throws SQLException {
        connection.setAutoCommit(autoCommit);
        try (var select = connection.prepareStatement("SELECT value FROM items WHERE id = ?")) {
            select.setInt(1, 1);
            var rows = select.executeQuery();
            rows.next();
            int value = rows.getInt(1);
            if (!autoCommit) connection.commit();
            return value;
        }
    }

    static void write(Connection connection, int value) throws SQLException {
        try (var update = connection.prepareStatement("UPDATE items SET value = ? WHERE id = 1")) {
            update.setInt(1, value);
            update.executeUpdate();
        }
    }

    static void insertBatch(Connection connection) throws SQLException {
        try (var create = connection.createStatement();
                var insert = connection.prepareStatement("INSERT INTO batched VALUES (?)")) {
            create.execute("CREATE TABLE batched (id int PRIMARY KEY)");
            for (int id = 1; id <= ROWS; id++) {
                insert.setInt(1, id);
                insert.addBatch();
            }
            insert.executeBatch();
        }
    }

    static void fetchInSteps(Connection connection) throws SQLException {
        // The driver ignores a fetch size outside a transaction.
        connection.setAutoCommit(false);
        try (var select = connection.prepareStatement("SELECT id FROM batched ORDER BY id")) {
            select.setFetchSize(64);
            for (int round = 0; round < 10; round++) {
                int count = 0;
                for (var rows = select.executeQuery(); rows.next(); ) {
                    if (rows.getInt(1) != ++count) throw new AssertionError("wrong row " + count);
                }
                if (count != ROWS) throw new AssertionError(count + " rows of " + ROWS);
            }
        }
        connection.commit();
    }
}
