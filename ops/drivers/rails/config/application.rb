require "logger"
require "rails"
require "active_record/railtie"

class Blog < Rails::Application
  config.load_defaults Rails::VERSION::STRING.to_f
  config.root = File.dirname(__dir__)
  config.eager_load = false
  config.logger = Logger.new(nil)
end
