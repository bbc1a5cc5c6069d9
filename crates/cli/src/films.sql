-- The film example, for PostgreSQL or SQLite. There are two directors to a place, six films to a
-- director and five actors to a film. In psql: \set directors 200
create table place (zip int primary key, town text not null);
create table genre (id int primary key, name text not null unique);
create table director (id int primary key, name text not null, home int references place);
create table actor (id int primary key, name text not null, born int not null);
create table film (
  id int primary key, title text not null, director int not null references director,
  genre int references genre, year int not null, minutes int not null, gross numeric(12, 2) not null);
create table casting (
  film int references film, actor int references actor, fee int not null, primary key (film, actor));
create index director_by_home on director (home);
create index film_by_director on film (director);

create temporary table n as
  with recursive n(i) as (select 1 union all select i + 1 from n where i < 30 * :directors)
  select i from n;
insert into genre values (1, 'Comedy'), (2, 'Crime'), (3, 'Drama'), (4, 'Horror'), (5, 'Western');
insert into place select i, 'Town ' || i from n where i <= :directors / 2;
insert into director select i, 'Director ' || i, 1 + i % (:directors / 2) from n where i <= :directors;
insert into actor select i, 'Actor ' || i, 1930 + i * 7 % 70 from n where i <= 4 * :directors;
insert into film
  select i, 'Film ' || i, 1 + i % :directors, 1 + i * 7 % 11 % 5, 1960 + i * 13 % 61, 80 + i * 17 % 71,
    1000.25 * (1 + i % 997)
  from n where i <= 6 * :directors;
insert into casting
  select 1 + i % (6 * :directors), 1 + (i * 2 + i / (6 * :directors) * 37) % (4 * :directors), 100 + i % 900
  from n;
drop table n;
analyze;
