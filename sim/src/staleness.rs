//! The operators' changes of `max_staleness`, and the bound that a read is held to meanwhile.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_client::{Client, Config, Result};

use crate::clock;
use crate::plan::{Kind, Plan};

/// Every value that the cluster has been given, in the order of the calls.
#[derive(Clone)]
pub struct Values(Arc<Mutex<Vec<Given>>>);

struct Given {
    value: Duration,
    start: Duration,
    /// When the call succeeded. Without this, the value may yet take effect at any time.
    end: Option<Duration>,
}

impl Values {
    pub fn new(plan: &Plan) -> Self {
        // The first node gives its config late if the run starts early, and again if it loses its disk.
        let may_return = plan.early || plan.faults.iter().any(|fault| fault.kind == Kind::Wipe);
        let (start, end) = (Duration::ZERO, (!may_return).then_some(Duration::ZERO));
        Self(Arc::new(Mutex::new(vec![Given { value: plan.max_staleness(), start, end }])))
    }

    /// Applies a config whose `max_staleness` is `value`.
    pub async fn apply(self, client: Client, mut config: Config, value: Duration) -> Result<()> {
        config.max_staleness = Some(value);
        let index = {
            let mut all = self.0.lock();
            all.push(Given { value, start: clock::reading(), end: None });
            all.len() - 1
        };
        client.apply(&config).await?;
        self.0.lock()[index].end = Some(clock::reading());
        Ok(())
    }

    /// How old a read may be that starts at a time. A value counts from the call that gives it, until its
    /// last leases have run out after a later call has succeeded.
    pub fn bound_at(&self, time: Duration) -> Duration {
        let all = self.0.lock();
        let is_over = |given: &Given| {
            let later = all.iter().filter(|it| given.end.is_some_and(|end| end < it.start));
            later.filter_map(|it| it.end).any(|replaced| replaced + given.value < time)
        };
        let live = all.iter().filter(|given| given.start <= time && !is_over(given));
        live.map(|given| given.value).max().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_counts_until_it_has_surely_been_replaced_and_its_leases_have_ended() {
        let second = Duration::from_secs;
        let given = |value, start, end: Option<u64>| Given {
            value: second(value),
            start: second(start),
            end: end.map(second),
        };
        let all = [
            given(4, 0, Some(0)),
            given(1, 9, Some(10)),
            given(3, 20, None),
            given(2, 30, Some(31)),
        ];
        let values = Values(Arc::new(Mutex::new(all.into())));
        let bounds = [5, 14, 15, 20, 60].map(|time| values.bound_at(second(time)).as_secs());
        assert_eq!(bounds, [4, 4, 1, 3, 3]);
    }
}
