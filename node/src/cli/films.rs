//! The film example, for the demo and the benchmark: generated tables, and a cache group of them.

/// One director brings in their town, whoever else lives there, and the films of them all.
pub const GROUP: &str = r#"
[groups.films]
fill = ["director.id"]
constraints = [
  "director.home -> place.zip",
  "place.zip -> director.home",
  "director.id -> film.director",
  "film.id -> casting.film",
  "casting.actor -> actor.id",
]
tables.genre.whole = true
"#;

pub const NAMES: &str = "casting, film, actor, director, genre, place";

/// SQL that either origin takes. There are two directors to a place, six films to a director and
/// five actors to a film.
pub fn tables(directors: u32) -> String {
    let numbers = |count: u32| {
        format!("with recursive n(i) as (select 1 union all select i + 1 from n where i < {count})")
    };
    let (places, films, actors) = (directors / 2, 6 * directors, 4 * directors);
    format!(
        "create table place (zip int primary key, town text not null);
         create table genre (id int primary key, name text not null unique);
         create table director (id int primary key, name text not null, home int references place);
         create table actor (id int primary key, name text not null, born int not null);
         create table film (id int primary key, title text not null, director int not null references director,
           genre int references genre, year int not null, minutes int not null, gross numeric(12, 2) not null);
         create table casting (film int references film, actor int references actor, fee int not null,
           primary key (film, actor));
         insert into genre values (1, 'Comedy'), (2, 'Crime'), (3, 'Drama'), (4, 'Horror'), (5, 'Western');
         insert into place {} select i, 'Town ' || i from n;
         insert into director {} select i, 'Director ' || i, 1 + i % {places} from n;
         insert into actor {} select i, 'Actor ' || i, 1930 + i * 7 % 70 from n;
         insert into film {} select i, 'Film ' || i, 1 + i % {directors}, 1 + i * 7 % 11 % 5, 1960 + i * 13 % 61,
           80 + i * 17 % 71, 1000.25 * (1 + i % 997) from n;
         insert into casting {} select 1 + i % {films}, 1 + (i % {films} * 3 + i / {films} * 37) % {actors}, 100 + i % 900 from n;
         create index director_by_home on director (home);
         create index film_by_director on film (director);
         analyze;",
        numbers(places), numbers(directors), numbers(actors), numbers(films), numbers(5 * films),
    )
}
