class RevisePosts < ActiveRecord::Migration[6.1]
  disable_ddl_transaction!

  def change
    add_column :posts, :state, :string, null: false, default: "draft"
    rename_column :posts, :title, :headline
    add_index :posts, %i[author_id position], algorithm: :concurrently
  end
end
