require_relative "config/environment"
require_relative "models"

$stdout.sync = true
MOST = 12 # More than any number that is written.

def expect(expected, actual)
  raise "expected #{expected.inspect}, got #{actual.inspect}" unless expected == actual
end

def rake(*arguments) = system("rake", *arguments, out: :err, exception: true)

def on_other_node(&block) = ApplicationRecord.connected_to(role: :reading, &block)

# Repeated so that the answer is in memory, where it could go stale.
def expect_often(expected) = 100.times { expect expected, yield }

def author = Author.find(1)

# Gives the author this score, and as many posts, comments and topics.
def write(number)
  Author.transaction do
    author.posts.where(position: (number + 1)..).destroy_all
    (author.posts.count + 1..number).each { |position| author.posts.create!(position:).comments.create! }
    author.topics = Topic.order(:id).first(number)
    author.update!(score: number, profile: { "score" => number })
  end
end

def test_a_join_table_without_a_key_is_never_stale
  [3, 1, 2].each do |number|
    write(number)
    on_other_node { expect_often(number) { author.topics.to_a.size } }
  end
end

# The models are not reloaded, as in a process that is still running during a deployment.
def test_a_migration_and_its_rollback_are_seen_at_once
  columns = -> { Post.where(author_id: 1, position: 1).take.attributes_before_type_cast.slice("headline", "state") }
  on_other_node { expect_often({}, &columns) }
  rake "db:migrate", "VERSION=2"
  on_other_node { expect_often({ "headline" => nil, "state" => "draft" }, &columns) }
  rake "db:rollback"
  on_other_node { expect_often({}, &columns) }
end

def test_a_transaction_sees_its_own_writes
  before = author.score
  expect_often(before) { author.score }
  Author.transaction do
    author.update!(score: 100)
    Author.transaction(requires_new: true) do
      author.increment!(:score)
      expect 101, author.score
      raise ActiveRecord::Rollback
    end
    expect 100, author.score
    on_other_node { expect before, author.score }
    raise ActiveRecord::Rollback
  end
  expect before, author.score
end

def test_locks
  stale = author
  author.then { |locked| locked.with_lock { locked.update!(score: 200) } }
  on_other_node { expect 200, author.score }
  stale.update!(score: 300)
  raise "a stale record was saved"
rescue ActiveRecord::StaleObjectError
  expect 200, stale.reload.score
end

def test_uniqueness_and_bulk_writes
  expect_often(true) { Author.new(name: "Bea").valid? }
  row = { name: "Bea", score: 1, created_at: Time.current, updated_at: Time.current }
  Author.insert_all!([row])
  expect false, Author.new(name: "Bea").valid?
  on_other_node { expect_often(1) { Author.find_by(name: "Bea").score } }
  Author.upsert_all([row.merge(score: 2)], unique_by: :name)
  on_other_node { expect_often(2) { Author.find_by(name: "Bea").score } }
  expect 2, Author.find_or_create_by!(name: "Bea").score
  Author.where(name: "Bea").delete_all
  on_other_node { expect nil, Author.find_by(name: "Bea") }
end

WAYS = {
  find: -> { author.score },
  find_by: -> { Author.find_by(name: "Ann").profile["score"] },
  counter_cache: -> { author.posts.size },
  has_many: -> { author.posts.to_a.size },
  belongs_to: -> { Post.order(:id).first.author.score },
  through: -> { author.comments.to_a.size },
  habtm: -> { author.topics.to_a.size },
  includes: -> { Author.includes(:topics, posts: :comments).find(1).then { |found| common_size(found) } },
  eager_load: -> { Author.eager_load(:topics, posts: :comments).find(1).then { |found| common_size(found) } },
  exists?: -> { (1..MOST).bsearch { |number| !Post.exists?(author_id: 1, position: number + 1) } },
  count: -> { Post.count },
  group: -> { Post.joins(:author).group("authors.name").count["Ann"] },
  sum: -> { author.posts.sum(:price).to_i },
  pluck: -> { Post.where(author_id: [1, 2]).order(:position).pluck(:position).last },
  page: -> { Post.order(created_at: :desc, id: :desc).limit(2).to_a.first.position },
  find_each: -> { Post.find_each(batch_size: 4).count },
  transaction: -> { Author.transaction { author.posts.count } }
}.freeze

def common_size(author)
  author.topics.size.tap { |size| expect size, author.posts.sum { |post| post.comments.size } }
end

rake "db:migrate", "VERSION=1"
Author.create!(name: "Ann")
MOST.times { |number| Topic.create!(name: "Topic #{number}") }
test_a_join_table_without_a_key_is_never_stale
test_a_migration_and_its_rollback_are_seen_at_once
rake "db:migrate"
Post.reset_column_information
test_a_transaction_sees_its_own_writes
test_locks
test_uniqueness_and_bulk_writes

puts "#{Rails.version}+pg-#{PG::VERSION}: #{WAYS.keys.join(" ")}"
$stdin.each_line do |line|
  verb, argument = line.split
  if verb == "read"
    puts on_other_node(&WAYS.fetch(argument.to_sym))
  else
    write(Integer(argument))
    puts "written"
  end
end

prepared = on_other_node { Author.connection.select_value("SELECT count(*) > 0 FROM pg_prepared_statements") }
expect ENV.fetch("PREPARED_STATEMENTS"), prepared.to_s

rake "db:migrate", "VERSION=0"
begin
  on_other_node { author }
  raise "a dropped table was read"
rescue ActiveRecord::StatementInvalid => e
  expect PG::UndefinedTable, e.cause.class
end
