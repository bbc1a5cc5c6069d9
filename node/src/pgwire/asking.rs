//! Asks PostgreSQL what a query reads, and makes a reading of the answer.
//!
//! The query's sample is parsed in the client's own session, and is never run. So the question has
//! just the client's rights, and the tree has the views and policies that the client's query will have.

use std::collections::BTreeMap;
use std::time::Duration;

use rowhouse_footprint::{Evidence, Reading, Refusal, Tree, body_query};
use rowhouse_sql::wire::{self, Frame};
use rowhouse_sql::{Sample, Shape, Statement};
use rowhouse_types::objects::{ObjectIds, Objects};
use rowhouse_types::resolution::NameHash;
use tokio::time::timeout;

use super::analysis::names_of;
use super::protocol::Prepared;
use super::readings::{KnownReading, Variant};
use super::session::{Failure, Session};
use super::settings::KnownSettings;
use crate::cache::holder::{Reliance, Versions};
use crate::rpc::marks::ASKING_VERSION;

/// The most SQL functions that one query may call, at any depth.
const BODIES_MAX: usize = 16;

const LOOKUP_WAIT: Duration = Duration::from_secs(2);

/// Why a question has given no reading.
enum Setback {
    /// Only a migration could change this.
    Lasting(Refusal),
    Passing(Refusal),
    Session(Failure),
}

impl From<Failure> for Setback {
    fn from(failure: Failure) -> Self {
        Self::Session(failure)
    }
}

impl Session {
    /// Gives the variant a reading or a refusal. The session must be quiet.
    pub(super) async fn ask(
        &mut self,
        prepared: &Prepared,
        variant: &Variant,
    ) -> Result<(), Failure> {
        variant.begin_question();
        let literals = prepared.literals.values();
        let sample = prepared.known.shape.template.sample(&literals, &variant.types);
        match self.make_reading(&sample, &literals, &prepared.known.shape).await {
            Ok(known) => {
                prepared.known.note_tables(&known.counts);
                variant.add(known, &literals);
            }
            Err(Setback::Lasting(refusal)) => variant.refuse(refusal, true),
            Err(Setback::Passing(refusal)) => variant.refuse(refusal, false),
            Err(Setback::Session(failure)) => return Err(failure),
        }
        Ok(())
    }

    /// Asks for those of the session's custom settings that are not known. It must be quiet.
    pub(super) async fn ask_custom(&mut self, names: &[String]) -> Result<(), Failure> {
        self.protocol.query_custom(names);
        let row = self.own_reply().await?.filter(|reply| reply.tag() == b'D');
        for (name, cell) in names.iter().zip(row.iter().flat_map(wire::cells).flatten()) {
            if let Ok(value) = cell.map(str::from_utf8).transpose() {
                self.protocol.learn_custom(name, value.map(str::to_owned));
            }
        }
        Ok(())
    }

    async fn make_reading(
        &mut self,
        sample: &Sample,
        literals: &[&str],
        shape: &Shape,
    ) -> Result<KnownReading, Setback> {
        let port = self.port.clone();
        // An older release's feed would not report a change to a view's privileges, for one.
        if port.cluster.catalog().state().wire_version() < ASKING_VERSION {
            return Err(Setback::Passing("some nodes are yet to be upgraded".into()));
        }
        // Taken first, so that the trees are of these versions or of later ones, which will outdate them.
        let (generation, before) =
            (port.cache.holder.generation(), port.cache.holder.cached_tables());
        let tree = self.tree(&sample.text, &sample.types, None).await?;
        let (objects, bodies) = self.follow_calls(&tree).await?;

        let names = objects.tables.values().map(|table| table.name.clone());
        let names = [port.analyses.definitions.clone()].into_iter().chain(names);
        let tables = Versions::among(
            &before,
            names,
            Reliance::new(self.names_in(shape, &objects), generation),
        );
        let wanted = tables.missing().filter(|name| port.admits(name));
        wanted.for_each(|name| port.cache.marks.want_table(name.clone()));
        if let Some(obstacle) = tables.names().find_map(|name| port.obstacle(name)) {
            return Err(Setback::Passing(obstacle.into()));
        }
        if tables.missing().next().is_some() {
            return Err(Setback::Passing("its tables are being adopted".into()));
        }
        let cached = || tables.names().map(|name| &before[name]);
        let schemas: Vec<_> = cached().map(|table| table.schema.clone()).collect();
        let evidence = Evidence {
            sample,
            literals,
            tree: &tree,
            bodies: &bodies,
            objects: &objects,
            schemas: &schemas,
        };
        let reading = Reading::new(&evidence).map_err(Setback::Lasting)?;
        port.readings.note_custom(reading.settings());
        let ttl = cached().filter_map(|table| table.ttl).min();
        let counts = port.metrics.reads.of(tables.names());
        Ok(KnownReading::new(reading, tables, counts, ttl, !bodies.is_empty()))
    }

    /// The names that a query rests on. A function's body is mostly text, whose names are looked up anew
    /// at each call, so they count too. `None` if they cannot be told.
    fn names_in(&self, shape: &Shape, objects: &Objects) -> Option<Box<[NameHash]>> {
        let KnownSettings::Known(settings) = &self.settings else { return None };
        let mut names = names_of(shape, &settings.environment).into_vec();
        for body in objects.functions.values().filter_map(|function| function.body.as_ref()) {
            // A schema that is named for the role, as `$user`, has the role's name.
            for text in [&body.text].into_iter().chain(&body.search_path) {
                names.extend(
                    Statement::read(text)?.words().map(|word| NameHash::of(word.as_bytes())),
                );
            }
        }
        Some(names.into())
    }

    /// Finds and checks all that a tree names, with the bodies of the SQL functions among it.
    async fn follow_calls(
        &mut self,
        tree: &Tree,
    ) -> Result<(Objects, BTreeMap<u32, Tree>), Setback> {
        let mut bodies = BTreeMap::<u32, Tree>::new();
        loop {
            let (mut ids, trees) =
                (ObjectIds::default(), || [tree].into_iter().chain(bodies.values()));
            trees().for_each(|tree| tree.name_objects(&mut ids));
            let (aside, port) = self.aside();
            let Ok(Ok(objects)) = aside.wait(timeout(LOOKUP_WAIT, port.wire.look_up(&ids))).await
            else {
                return Err(Setback::Passing("the origin did not say what its names mean".into()));
            };
            trees().try_for_each(|tree| tree.check(&objects)).map_err(Setback::Lasting)?;
            let count = bodies.len();
            for (oid, function) in objects.functions.iter().filter(|(_, it)| !it.is_native) {
                let Some(body) = function.body.as_ref().filter(|_| !bodies.contains_key(oid))
                else {
                    continue;
                };
                if bodies.len() == BODIES_MAX {
                    return Err(Setback::Lasting(
                        format!("it calls over {BODIES_MAX} SQL functions").into(),
                    ));
                }
                if self.has_temporary_names() {
                    return Err(Setback::Passing(
                        "its session's temporary objects could hide others".into(),
                    ));
                }
                let (text, types) = (
                    body_query(&function.name, body),
                    Vec::from_iter(body.arguments.iter().map(|it| it.0)),
                );
                let tree = self.tree(&text, &types, body.search_path.as_deref()).await.map_err(
                    |setback| match setback {
                        Setback::Lasting(_) => Setback::Lasting(
                            format!(
                                "it calls {}, whose body is not one plain query",
                                function.name
                            )
                            .into(),
                        ),
                        other => other,
                    },
                )?;
                bodies.insert(*oid, tree);
            }
            if bodies.len() == count {
                return Ok((objects, bodies));
            }
        }
    }

    async fn tree(
        &mut self,
        text: &str,
        types: &[u32],
        search_path: Option<&str>,
    ) -> Result<Tree, Setback> {
        let is_readable = |text: &[u8]| self.protocol.readable(text).is_some();
        if !is_readable(text.as_bytes())
            || !search_path.is_none_or(|path| is_readable(path.as_bytes()))
        {
            return Err(Setback::Lasting("its session's encoding is not UTF-8".into()));
        }
        self.protocol.query_tree(text, types, search_path);
        let reply = self.own_reply().await?;
        let field = |code| {
            reply.as_ref().and_then(|reply| wire::error_field(reply, code)).unwrap_or_default()
        };
        // In some other encodings, a character may have a byte that is taken for a backslash.
        let detail = Some(field(b'D'))
            .filter(|it| it.is_ascii() || self.protocol.readable("é".as_bytes()).is_some());
        match (reply.as_ref().map(Frame::tag), detail.map(String::from_utf8_lossy)) {
            (Some(b'N'), Some(detail)) => Tree::read(&detail).map_err(Setback::Lasting),
            // These are the classes of timeouts, cancellations, deadlocks and a lack of resources.
            (Some(b'E'), _)
                if [b"40", b"53", b"55", b"57"]
                    .iter()
                    .any(|class| field(b'C').starts_with(*class)) =>
            {
                Err(Setback::Passing("PostgreSQL was too busy to say what it reads".into()))
            }
            _ => Err(Setback::Lasting("PostgreSQL did not say what it reads".into())),
        }
    }
}
