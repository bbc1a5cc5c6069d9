-- A forum whose posts take several times the nodes' memory. Topics have from 5 to 2,000 posts.
create extension pg_stat_statements;
create role app login;
create role judge login in role app;

create table users (
    id bigint primary key, name varchar(255), email varchar(255), bio text, last_seen_at timestamp);
insert into users
select n, 'user ' || n, 'User' || n || '@example.com', repeat(md5(n::text), 6), '2024-01-01'
from generate_series(1, 20000) n;
create unique index on users (lower(email));

create table tokens (id bigint primary key, user_id bigint, token text unique, expires_at timestamp);
insert into tokens select n, n, 't' || n, now() + interval '30 days' from generate_series(1, 20000) n;

create table categories (id bigint primary key, name text, position int, hidden bool);
insert into categories select n, 'category ' || n, 41 - n, n % 10 = 0 from generate_series(1, 40) n;

create table topics (
    id bigint primary key, category_id bigint, user_id bigint, title text, views int default 0,
    posts_count int, bumped_at timestamp, deleted_at timestamp);
insert into topics
select n, 1 + n % 40, 1 + n * 7 % 20000, 'topic ' || md5(n::text), 0, greatest(5 + n % 30, 2000 / n),
    timestamp '2024-06-01' - n * interval '7 minutes', case when n % 50 = 0 then now() end
from generate_series(1, 20000) n;
create index on topics (category_id, bumped_at) where deleted_at is null;
create index on topics (bumped_at);
create index on topics (user_id);

create table posts (
    id bigserial primary key, topic_id bigint, user_id bigint, body text, inserted_at timestamp);
insert into posts (topic_id, user_id, body, inserted_at)
select t.id, 1 + (t.id * 31 + n * n) % 20000, repeat(md5(t.id || '/' || n), 12), t.bumped_at - n * interval '1 s'
from topics t, generate_series(1, posts_count) n;
create index on posts (topic_id, id);
create index on posts (user_id, inserted_at);

create table likes (post_id bigint, user_id bigint, unique (post_id, user_id));
alter table likes replica identity full;
insert into likes select id, 1 + id * n % 20000 from posts, generate_series(1, 2) n where id % 4 = 0
on conflict do nothing;

create table tags (id bigint primary key, name text);
insert into tags select n, 'tag ' || n from generate_series(1, 200) n;
create table topics_tags (topic_id bigint, tag_id bigint, primary key (topic_id, tag_id));
insert into topics_tags select id, 1 + (id * n + n) % 200 from topics, generate_series(1, 2) n
on conflict do nothing;
create index on topics_tags (tag_id);

create view topic_stats as
select topic_id, count(*) as posts, count(distinct user_id) as posters from posts group by topic_id;

grant all on all tables in schema public to app;
grant all on all sequences in schema public to app;
analyze;
