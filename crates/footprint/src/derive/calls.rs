//! Writes out a call of a SQL function, as a subquery with the arguments put in.

use rowhouse_types::objects::{Body, Function};
use rowhouse_types::resolution::Volatility;

use super::Refusal;
use super::blocks::{Lowering, Scope};
use super::query::{Column, Expr, Item};
use super::tree::{Node, unreadable};

/// The call whose body is being read.
pub(super) struct Call<'a> {
    pub arguments: Vec<Expr>,
    /// The function, or one that has called it, if that is declared immutable.
    immutable: Option<&'a str>,
    /// Whether it, or one that has called it, sets the search path.
    sets_path: bool,
}

impl<'a> Lowering<'a> {
    pub fn sql_call(
        &mut self,
        oid: u32,
        node: &Node,
        arguments: Vec<Expr>,
    ) -> Result<Expr, Refusal> {
        let function = self.evidence.objects.functions.get(&oid).ok_or_else(unreadable)?;
        let (body, wrapper) =
            (function.body.as_ref().ok_or_else(unreadable)?, &self.evidence.bodies[&oid].0);
        let [names, inner] = wrapper.nodes("rtable")[..] else { return Err(unreadable()) };
        let inner = inner.node("subquery")?;
        if let Some(doubt) = self.doubt(node, body, inner, arguments.len()) {
            return Err(format!("it calls {} {doubt}", function.name).into());
        }
        // An argument may be put in many places, so nothing must be concluded from its place.
        let shield = |argument| match argument {
            Expr::Column(_) | Expr::Given(_) | Expr::Now(_) => argument,
            other => Expr::Other(vec![other]),
        };
        let call = self.enter(function, body, arguments.into_iter().map(shield).collect());
        let outer_scopes = std::mem::replace(
            &mut self.scopes,
            vec![Scope { query: wrapper, entries: vec![(names, None)] }],
        );
        let outer_call = self.call.replace(call);
        self.entry(1)?.1 = Some(self.block(names.node("subquery")?)?);
        let item = self.block(inner)?;
        self.scopes = outer_scopes;
        let call = std::mem::replace(&mut self.call, outer_call).ok_or_else(unreadable)?;

        let Item::Block(block) = &mut self.query.items[item] else { return Err(unreadable()) };
        // A strict function looks at every argument. The time is never NULL.
        block.always.extend(call.arguments.into_iter().filter(|it| !matches!(it, Expr::Now(_))));
        let first = inner.nodes("targetList").first().ok_or_else(unreadable)?.node("expr")?;
        let keeps_type = ["vartype", "resulttype", "paramtype"]
            .iter()
            .any(|it| first.number(it) == Ok(body.result));
        Ok(match keeps_type && block.outputs.len() == 1 && !node.is("funcretset") {
            true => Expr::Column(Column { item, index: 0 }),
            false => Expr::Other(vec![Expr::WholeRow(item)]),
        })
    }

    /// Fails inside an immutable function. PostgreSQL may have put the value of its call into the plan
    /// of a prepared statement long ago, and that session's answer must not be given to others.
    pub fn may_change(&self) -> Result<(), Refusal> {
        match self.call.as_ref().and_then(|call| call.immutable) {
            Some(name) => {
                Err(format!("it calls {name}, which is declared immutable and is not").into())
            }
            None => Ok(()),
        }
    }

    fn enter(&self, function: &'a Function, body: &Body, arguments: Vec<Expr>) -> Call<'a> {
        let own = (function.volatility == Volatility::Immutable).then_some(&*function.name);
        let (immutable, sets_path) =
            self.call.as_ref().map(|it| (it.immutable, it.sets_path)).unwrap_or_default();
        Call { arguments, immutable: immutable.or(own), sets_path: sets_path || body.sets_path }
    }

    /// Why the tree of a body may not be what this call runs, if it may not.
    fn doubt(&self, node: &Node, body: &Body, inner: &Node, count: usize) -> Option<&'static str> {
        let is_named = node.nodes("args").iter().any(|it| it.tag == "NAMEDARGEXPR");
        // In the function a table's name would stand for its row, and in the tree for the argument.
        let is_argument = |alias: &Node| {
            body.arguments.iter().any(|(_, name)| {
                !name.is_empty()
                    && name.replace('\\', "") == alias.word("aliasname").replace('\\', "")
            })
        };
        Some(match () {
            () if is_named || count != body.arguments.len() => "with named or default arguments",
            () if !matches!(node.word("inputcollid"), "0" | "100") => {
                "under a collation of its arguments"
            }
            () if inner.descendants().any(is_argument) => {
                "with an argument that is named like a table"
            }
            () if body.search_path.is_none()
                && self.call.as_ref().is_some_and(|call| call.sets_path) =>
            {
                "under the search path of another function"
            }
            () => return None,
        })
    }
}
