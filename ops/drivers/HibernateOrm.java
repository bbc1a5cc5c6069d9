import java.util.HashSet;
import java.util.Scanner;
import java.util.Set;
import java.util.function.Function;
import javax.persistence.CascadeType;
import javax.persistence.Entity;
import javax.persistence.Id;
import javax.persistence.JoinColumn;
import javax.persistence.OneToMany;
import javax.persistence.Table;
import javax.persistence.Version;
import org.hibernate.Session;
import org.hibernate.SessionFactory;
import org.hibernate.cfg.Configuration;
import org.hibernate.criterion.Restrictions;
import org.hibernate.tool.hbm2ddl.SchemaUpdate;

/** Its argument is the version of Hibernate, which Debian's build does not know. */
public class HibernateOrm {
    @Entity(name = "Account")
    @Table(name = "accounts")
    public static class Account {
        @Id long id = 1;
        @Version int revision;
        int balance;

        @OneToMany(cascade = CascadeType.ALL)
        @JoinColumn(name = "account_id")
        Set<Card> cards = new HashSet<>();
    }

    @Entity(name = "Card")
    @Table(name = "cards")
    public static class Card {
        @Id long id = 1;
        int credit;
    }

    public static void main(String[] arguments) {
        var migration = new SchemaUpdate(configure("WRITE_PORT"));
        migration.execute(false, true);
        if (!migration.getExceptions().isEmpty()) throw new AssertionError(migration.getExceptions());

        var reader = configure("READ_PORT").setProperty("hibernate.hbm2ddl.auto", "validate").buildSessionFactory();
        var writer = configure("WRITE_PORT").buildSessionFactory();
        var account = new Account();
        account.cards.add(new Card());
        inTransaction(writer, session -> session.save(account));

        System.out.println(arguments[0] + ": get collection fetch-join criteria");
        for (var input = new Scanner(System.in); input.hasNext(); ) {
            if (input.next().equals("read")) {
                var way = input.next();
                int value = inTransaction(reader, session -> read(session, way));
                System.out.println(value);
            } else {
                int value = input.nextInt();
                inTransaction(writer, session -> get(session).balance = card(get(session)).credit = value);
                System.out.println("written");
            }
        }
    }

    static Configuration configure(String port) {
        var url = "jdbc:postgresql://127.0.0.1:" + System.getenv(port) + "/app?sslmode=require";
        return new Configuration()
                .addAnnotatedClass(Account.class)
                .addAnnotatedClass(Card.class)
                .setProperty("hibernate.dialect", "org.hibernate.dialect.PostgreSQLDialect")
                .setProperty("hibernate.connection.url", url)
                .setProperty("hibernate.connection.username", "app")
                .setProperty("hibernate.connection.password", System.getenv("PGPASSWORD"))
                .setProperty("javax.persistence.validation.mode", "none");
    }

    static <T> T inTransaction(SessionFactory factory, Function<Session, T> work) {
        var session = factory.openSession();
        var transaction = session.beginTransaction();
        var result = work.apply(session);
        transaction.commit();
        session.close();
        return result;
    }

    static int read(Session session, String way) {
        return switch (way) {
            case "get" -> get(session).balance;
            case "collection" -> card(get(session)).credit;
            case "fetch-join" -> {
                var query = session.createQuery("from Account a join fetch a.cards where a.id = :id");
                yield card((Account) query.setLong("id", 1).uniqueResult()).credit;
            }
            case "criteria" -> {
                var query = session.createCriteria(Account.class).add(Restrictions.gt("balance", 0));
                yield ((Account) query.setMaxResults(1).uniqueResult()).balance;
            }
            default -> throw new IllegalArgumentException(way);
        };
    }

    static Account get(Session session) {
        return (Account) session.get(Account.class, 1L);
    }

    static Card card(Account account) {
        return account.cards.iterator().next();
    }
}
