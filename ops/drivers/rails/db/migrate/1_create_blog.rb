class CreateBlog < ActiveRecord::Migration[6.1]
  def change
    create_table :authors do |t|
      t.string :name, null: false, index: { unique: true }
      t.integer :score, null: false, default: 0
      t.jsonb :profile, null: false, default: {}
      t.integer :posts_count, null: false, default: 0
      t.integer :lock_version, null: false, default: 0
      t.timestamps
    end
    create_table :posts do |t|
      t.references :author, null: false, foreign_key: true
      t.integer :position, null: false
      t.string :title
      t.decimal :price, precision: 8, scale: 2, default: 1
      t.timestamps
    end
    create_table :comments do |t|
      t.references :post, null: false, foreign_key: { on_delete: :cascade }
    end
    create_table :topics do |t|
      t.string :name, null: false
    end
    create_join_table :authors, :topics do |t|
      t.index %i[author_id topic_id], unique: true
    end
  end
end
