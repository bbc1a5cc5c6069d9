# Rails gives a join table no primary key. This is the remedy that docs/sql.md prescribes.
class IdentifyJoinRows < ActiveRecord::Migration[6.1]
  def up = execute("ALTER TABLE authors_topics REPLICA IDENTITY FULL")

  def down = execute("ALTER TABLE authors_topics REPLICA IDENTITY DEFAULT")
end
