import com.pgvector.PGsparsevec;
import com.pgvector.PGvector;
import java.net.URI;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.util.Map;
import org.postgresql.PGStatement;

/** Inserts and searches with JDBC, which names a statement on its fifth run and then reads binary rows. */
public class Jdbc {
    public static void main(String[] args) throws SQLException {
        URI url = URI.create(System.getenv("DATABASE_URL"));
        String[] login = url.getUserInfo().split(":");
        String address = "jdbc:postgresql://" + url.getHost() + ":" + url.getPort() + url.getPath();
        try (Connection conn = DriverManager.getConnection(address, login[0], login[1])) {
            PGvector.registerTypes(conn);
            var query = new PGsparsevec(Map.of(1, 3f, 7, 2f, 42, 1f), 300);

            var insert = conn.prepareStatement("INSERT INTO docs (tenant_id, title, embedding) VALUES (?, ?, ?)");
            insert.setInt(1, 3);
            insert.setString(2, "new");
            insert.setObject(3, query);
            insert.executeUpdate();

            var search = conn.prepareStatement("SELECT * FROM docs ORDER BY embedding <#> ? LIMIT 5");
            search.setObject(1, query);
            ResultSet rows = search.executeQuery();
            show(rows);

            var filtered = conn.prepareStatement("SELECT * FROM docs WHERE tenant_id = ? ORDER BY embedding <#> ? LIMIT ?");
            for (int tenant = 0; tenant < 12; tenant++) {
                filtered.setInt(1, tenant);
                filtered.setObject(2, query);
                filtered.setInt(3, 5);
                show(filtered.executeQuery());
            }
            if (!filtered.unwrap(PGStatement.class).isUseServerPrepare()) {
                throw new AssertionError("the search did not pass the prepare threshold");
            }

            conn.setAutoCommit(false);
            show(search.executeQuery());
            conn.commit();
        }
    }

    private static void show(ResultSet rows) throws SQLException {
        try (rows) {
            while (rows.next()) {
                System.out.println(rows.getLong("id") + "|" + rows.getString("title"));
            }
        }
    }
}
