//! Checks a config against the origin's tables, so that a mistake is refused before it is applied.

use rowhouse_config::{Config, TableConfig, file as config_file};
use rowhouse_origin::{Origin, placeholders};
use rowhouse_raft::settings::CodeTable;
use rowhouse_types::{ErrorKind, Result, Schema, TableName, error};

use crate::{cache_groups, source};

/// Fails if a loader's SQL, a group or a column is wrong. Returns a warning for each missing table.
pub(crate) async fn check(
    config: &Config,
    origin: &dyn Origin,
    code: &[CodeTable],
) -> Result<Vec<String>> {
    let mut warnings = check_tables(config, origin, code).await?;
    let scope = config_file::scope(config)?;
    let listed = scope.only.iter().flatten().chain(&scope.exclude);
    for name in listed.filter(|name| !name.as_str().contains('*')) {
        if origin.describe(name).await.is_err_and(|error| error.kind() == ErrorKind::UnknownTable) {
            let short = name.short();
            warnings
                .push(format!("the origin has no table {name}; for a schema, write \"{short}.*\""));
        }
    }
    for (name, design) in config_file::groups(config)? {
        match cache_groups::check(&design, origin, code).await {
            Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
            Err(error) if error.kind() == ErrorKind::UnknownTable => {
                warnings.push(error.to_string())
            }
            Err(error) => {
                return Err(config_file::blame(
                    config,
                    (vec!["groups".into(), name], error.to_string()),
                ));
            }
            Ok(()) => {}
        }
    }
    Ok(warnings)
}

async fn check_tables(
    config: &Config,
    origin: &dyn Origin,
    code: &[CodeTable],
) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    for (written, table) in &config.tables {
        let blame = |keys: &[&str], problem: String| {
            let path = ["tables", written].into_iter().chain(keys.iter().copied()).map(Into::into);
            config_file::blame(config, (path.collect(), problem))
        };
        let name = TableName::parse(written)?;
        let described = match code.iter().find(|code| code.schema.name == name) {
            Some(_) if table.loader.is_some() => {
                Err(error!(Invalid, "it has a loader in code too; keep one"))
            }
            Some(code) => Ok(Schema::clone(&code.schema)),
            None => source::describe_in_origin(origin, &name, table.loader.as_ref()).await,
        };
        match described {
            Ok(schema) => check_columns(&schema, table)
                .map_err(|(keys, error)| blame(keys, error.to_string()))?,
            Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
            Err(error) if error.kind() == ErrorKind::UnknownTable && table.loader.is_none() => {
                warnings.push(error.to_string());
            }
            Err(error) => {
                return Err(blame(&["loader"][..table.loader.iter().len()], error.to_string()));
            }
        }
    }
    Ok(warnings)
}

fn check_columns(
    schema: &Schema,
    table: &TableConfig,
) -> Result<(), (&'static [&'static str], rowhouse_types::Error)> {
    for index in &table.indexes {
        schema.indexes_of(index).map_err(|error| (&["indexes"][..], error))?;
    }
    let Some(loader) = &table.loader else { return Ok(()) };
    for (keys, sql) in
        [(&["loader", "store"], &loader.store), (&["loader", "delete"], &loader.delete)]
    {
        for column in sql.iter().flat_map(|sql| placeholders(sql)) {
            let index = schema.index_of(column).map_err(|error| (&keys[..], error))?;
            if keys[1] == "delete" && !schema.key.contains(&index) {
                return Err((keys, error!(Invalid, "it is given only the key, not :{column}")));
            }
        }
    }
    Ok(())
}
