# shellcheck shell=bash disable=SC2154 # cluster.sh and run set the variables.
# Part of ops/drivers/run: installs each driver or ORM, and runs its program.

readonly TOOLS=$PWD/target/drivers JARS=/usr/share/java GO_SOURCES=/usr/share/gocode

package_version() { dpkg-query -Wf '${source:Upstream-Version}' "$1"; }

check_python() {
  if [ ! -x "$TOOLS/venv/bin/pip" ]; then
    python3 -c 'import ensurepip' || install python3-venv
    python3 -m venv "$TOOLS/venv"
  fi
  "$TOOLS/venv/bin/pip" install -q --disable-pip-version-check 'psycopg[binary]' "$@" >&2
  check_program "$TOOLS/venv/bin/python" -Bu "$HERE/test_$name.py"
}

test_psycopg() { check_python; }

test_sqlalchemy() { check_python sqlalchemy alembic; }

test_django() { check_python django; }

test_asyncpg() { check_python asyncpg; }

need_java() {
  command -v javac >/dev/null || install default-jdk-headless
  [ -e $JARS/postgresql.jar ] || install libpostgresql-jdbc-java
}

test_jdbc() {
  need_java
  check_program java -cp $JARS/postgresql.jar "$HERE/Jdbc.java"
}

test_hibernate() {
  local jars=("$JARS"/{postgresql,hibernate3,hibernate-commons-annotations,geronimo-jpa_2.0_spec}.jar
    "$JARS"/{geronimo-jta-1.2-spec,antlr,commons-collections3,dom4j,javassist,slf4j-api,slf4j-nop}.jar)
  need_java
  ls "${jars[@]}" &>/dev/null || install libhibernate3-java libjavassist-java
  CLASSPATH=$scratch/classes$(printf ':%s' "${jars[@]}")
  export CLASSPATH
  javac -proc:none -d "$scratch/classes" "$HERE/HibernateOrm.java" >&2
  check_program java --add-opens java.base/java.lang=ALL-UNNAMED HibernateOrm "$(package_version libhibernate3-java)"
}

need_npm_packages() {
  command -v npm >/dev/null || install nodejs npm
  npm ls --prefix "$TOOLS/$name" "$1" &>/dev/null || npm install --prefix "$TOOLS/$name" "$@" >&2
  # node-postgres uses TLS only when told to, and then always checks the certificate.
  export NODE_EXTRA_CA_CERTS=$scratch/root.crt NODE_PATH=$TOOLS/$name/node_modules
}

test_node-postgres() {
  need_npm_packages pg
  check_program node "$HERE/node-postgres.js"
}

test_drizzle() {
  need_npm_packages drizzle-orm drizzle-kit pg postgres
  cp -r "$HERE/drizzle" "$scratch"
  cd "$scratch/drizzle" || exit
  ln -s "$NODE_PATH" node_modules
  PATH=$NODE_PATH/.bin:$PATH check_program node test.js
}

# Debian 12 has pgx 4, and later releases have pgx 5.
test_pgx() {
  local major=v4
  command -v go >/dev/null || install golang-go
  compgen -G "$GO_SOURCES/src/github.com/jackc/pgx/v[45]" >/dev/null ||
    (install golang-github-jackc-pgx-v5-dev) || install golang-github-jackc-pgx-v4-dev
  [ ! -d $GO_SOURCES/src/github.com/jackc/pgx/v5 ] || major=v5
  GO111MODULE=off GOPATH=$GO_SOURCES GOCACHE=$TOOLS/go CGO_ENABLED=0 \
    go build -tags $major -o "$scratch/pgx" "./$HERE/pgx"
  check_program "$scratch/pgx" "$(package_version "golang-github-jackc-pgx-$major-dev")"
}

check_rails() {
  ruby -e 'gem "railties"; gem "activerecord"; gem "pg"; gem "rake"' 2>/dev/null ||
    install ruby-railties ruby-activerecord ruby-pg rake
  cp -r "$HERE/rails" "$scratch/$name"
  cd "$scratch/$name" || exit
  check_program ruby test.rb
}

test_rails() { PREPARED_STATEMENTS=true check_rails; }

test_rails-unprepared() { PREPARED_STATEMENTS=false check_rails; }
