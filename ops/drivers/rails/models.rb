class ApplicationRecord < ActiveRecord::Base
  self.abstract_class = true
  connects_to database: { writing: :primary, reading: :other_node }
end

class Author < ApplicationRecord
  has_many :posts, dependent: :destroy
  has_many :comments, through: :posts
  has_and_belongs_to_many :topics
  validates :name, uniqueness: true
end

class Post < ApplicationRecord
  belongs_to :author, counter_cache: true
  has_many :comments
end

class Comment < ApplicationRecord
  belongs_to :post
end

class Topic < ApplicationRecord
  has_and_belongs_to_many :authors
end
