//! Plans that people have written: those in `sim/scenarios`, which are built in, and their own.

use anyhow::Context;
use rowhouse_config::toml_file;

use super::Plan;

/// Each one's name and text.
pub const SCENARIOS: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/scenarios.rs"));

impl Plan {
    /// The scenario with this name, or else in the file with it.
    pub fn scenario(name: &str) -> anyhow::Result<Self> {
        let text = match SCENARIOS.iter().find(|(known, _)| *known == name) {
            Some((_, text)) => (*text).to_owned(),
            None if std::path::Path::new(name).exists() => toml_file::read(name.as_ref())?,
            None => anyhow::bail!("{name:?} is neither a scenario nor a file; see --list"),
        };
        let (plan, _) = toml_file::parse::<Self>(name, &text)?;
        plan.check().context(name.to_owned())?;
        Ok(plan)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> anyhow::Result<Plan> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        Plan::scenario(file.path().to_str().unwrap())
    }

    #[test]
    fn every_random_plan_is_a_valid_scenario() {
        for seed in 0..500 {
            let text = Plan::random(seed).to_toml();
            assert_eq!(read(&text).unwrap().to_toml(), text);
        }
    }

    #[test]
    fn a_mistake_is_named() {
        let fault = |rest| format!("[[faults]]\nat = '1s'\n{rest}");
        for (text, complaint) in [
            ("nodes = 0".to_owned(), "nodes must be from 1 to 9"),
            ("node = 3".to_owned(), "line 1"),
            ("[config]\nmax_staleness = '1ms'".to_owned(), "from 250ms to 30s"),
            (fault("kind = 'flood'"), "expected one of `partition`"),
            (fault("kind = 'max-staleness'"), "fault 1: max-staleness needs `to`"),
            (fault("kind = 'max-staleness'\nto = '1h'"), "from 250ms to 30s"),
            (fault("kind = 'crash'"), "fault 1: crash needs hosts"),
            (fault("kind = 'crash'\nhosts = ['node-3']"), "there is no node-3"),
            (fault("kind = 'crash'\nhosts = ['boss']"), "no host is called \"boss\""),
            (fault("kind = 'slot-loss'\nhosts = ['feed']"), "takes no hosts"),
        ] {
            let error = format!("{:#}", read(&text).unwrap_err());
            assert!(error.contains(complaint), "{error}");
        }
    }
}
