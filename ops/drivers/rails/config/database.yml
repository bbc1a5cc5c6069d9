development:
  primary: &primary
    adapter: postgresql
    database: app
    port: <%= ENV.fetch("WRITE_PORT") %>
    prepared_statements: <%= ENV.fetch("PREPARED_STATEMENTS") %>
  other_node:
    <<: *primary
    port: <%= ENV.fetch("READ_PORT") %>
    replica: true
