//! Turns the queries in a tree into [`Block`]s. `expressions` does the rest.

use std::collections::BTreeSet;

use rowhouse_sql::scalar;
use rowhouse_types::Value;

use super::calls::Call;
use super::inventory::table_of;
use super::query::{Block, Expr, Given, Item, ItemId, Limit, Member, Qual, Query, Sort};
use super::tree::{Node, unreadable};
use super::{Evidence, Refusal};

/// The most tables, subqueries and calls of SQL functions, each counted as often as it is used.
const ITEMS_MAX: usize = 400;

pub(super) struct Lowering<'a> {
    pub evidence: &'a Evidence<'a>,
    pub query: Query<'a>,
    pub needs: Needs,
    /// The queries that enclose the place being read, from the outermost.
    pub scopes: Vec<Scope<'a>>,
    /// Set inside the body of a SQL function.
    pub call: Option<Call<'a>>,
    /// Inside the test of a subquery, that subquery.
    pub tested: Option<ItemId>,
    /// Set where the sample's literals may not be those of an execution. See [`Lowering::blindly`].
    pub is_blind: bool,
    /// How many nodes have been read, and how many are being read.
    pub steps: usize,
    pub depth: usize,
}

/// What a query depends on besides rows and the time of day.
#[derive(Default)]
pub(super) struct Needs {
    pub settings: Vec<String>,
    pub has_date: bool,
    /// The slots whose values were taken from the sample.
    pub fixed: BTreeSet<usize>,
}

#[derive(Clone)]
pub(super) struct Scope<'a> {
    pub query: &'a Node,
    /// Its range table, and the item of each entry that has been reached.
    pub entries: Vec<(&'a Node, Option<ItemId>)>,
}

impl<'a> Lowering<'a> {
    pub fn new(evidence: &'a Evidence<'a>) -> Self {
        let (query, needs, scopes, call, tested, is_blind, steps, depth) = Default::default();
        Self { evidence, query, needs, scopes, call, tested, is_blind, steps, depth }
    }

    /// Adds the item for a `QUERY` node.
    pub fn block(&mut self, node: &'a Node) -> Result<ItemId, Refusal> {
        let item = self.add(Item::Computed(Vec::new()))?;
        let entries = node.nodes("rtable").into_iter().map(|entry| (entry, None)).collect();
        self.scopes.push(Scope { query: node, entries });
        let block = self.nested(|this| this.read_block(node))?;
        self.scopes.pop();
        self.query.items[item] = Item::Block(block);
        Ok(item)
    }

    /// Runs `read` as if it were in the query that is this many levels up.
    pub fn above<T>(
        &mut self,
        levels: usize,
        read: impl FnOnce(&mut Self) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let length = self.scopes.len().checked_sub(levels).filter(|length| *length > 0);
        let inner = self.scopes.split_off(length.ok_or_else(unreadable)?);
        let result = read(self);
        self.scopes.extend(inner);
        result
    }

    /// PostgreSQL merges equal expressions that sort or group. Two that are equal in the sample may
    /// have different literals in an execution, so nothing is concluded from those literals.
    pub fn blindly<T>(&mut self, is_blind: bool, read: impl FnOnce(&mut Self) -> T) -> T {
        let was_blind = self.is_blind;
        self.is_blind |= is_blind;
        let result = read(self);
        self.is_blind = was_blind;
        result
    }

    /// The entry with this number in the innermost range table.
    pub fn entry(&mut self, number: usize) -> Result<&mut (&'a Node, Option<ItemId>), Refusal> {
        let scope = self.scopes.last_mut().ok_or_else(unreadable)?;
        scope.entries.get_mut(number.wrapping_sub(1)).ok_or_else(unreadable)
    }

    fn add(&mut self, item: Item<'a>) -> Result<ItemId, Refusal> {
        if self.query.items.len() == ITEMS_MAX {
            return Err(format!("it has over {ITEMS_MAX} tables, subqueries and calls").into());
        }
        self.query.items.push(item);
        Ok(self.query.items.len() - 1)
    }

    fn read_block(&mut self, node: &'a Node) -> Result<Block, Refusal> {
        let mut block = Block::default();
        for operation in node.nodes("setOperations").into_iter().flat_map(Node::descendants) {
            if operation.tag == "RANGETBLREF" {
                block.branches.push(self.reach(operation.number("rtindex")?)?);
            }
        }
        block.members = self.join(node.node("jointree")?, true, &mut block.quals)?;

        let mut sorted = Vec::new();
        for target in node.nodes("targetList") {
            let reference = target.word("ressortgroupref");
            let expr = self.blindly(reference != "0", |this| this.expr(target.node("expr")?))?;
            if reference != "0" || node.is("hasTargetSRFs") || !block.branches.is_empty() {
                block.always.push(expr.clone());
                sorted.push((reference, expr.clone()));
            }
            if !target.is("resjunk") {
                block.outputs.push(expr);
            }
        }
        block.always.extend(self.exprs(node.nodes("havingQual"))?);
        block.always.extend(self.blindly(true, |this| this.exprs(node.nodes("windowClause")))?);
        let amounts = self.exprs([node.nodes("limitCount"), node.nodes("limitOffset")].concat())?;

        block.is_aggregated = node.is("hasAggs")
            || ["groupClause", "groupingSets", "havingQual"].iter().any(|it| node.has(it));
        let looks_across = node.is("hasDistinctOn") || node.is("hasWindowFuncs");
        block.is_open = amounts.is_empty() && !looks_across && !node.has("groupingSets");
        let has_full_join = node.nodes("rtable").iter().any(|it| it.word("jointype") == "2");
        if !(block.is_aggregated || looks_across || has_full_join || node.is("hasTargetSRFs"))
            && node.has("limitCount")
            && !node.has("distinctClause")
        {
            block.limit = self.limit(node, &amounts, &sorted);
        }
        block.always.extend(amounts);
        Ok(block)
    }

    /// The limit, with as many of the first sort keys as are plain columns in a built-in order.
    fn limit(&self, node: &Node, amounts: &[Expr], sorted: &[(&str, Expr)]) -> Option<Limit> {
        let given = |expr: &Expr| if let Expr::Given(it) = expr { Some(it.clone()) } else { None };
        let sort = |clause: &Node| {
            let target = sorted.iter().find(|it| it.0 == clause.word("tleSortGroupRef"))?;
            let operator = self.evidence.objects.operators.get(&clause.number("sortop").ok()?)?;
            let Expr::Column(column) = target.1 else { return None };
            (operator.is_built_in && matches!(&*operator.name, "<" | ">")).then_some(Sort {
                column,
                scalar: scalar::with_oid(operator.sides[0])?,
                is_descending: operator.name == ">",
                has_nulls_first: clause.is("nulls_first"),
            })
        };
        let order = node.nodes("sortClause").into_iter().map_while(sort).collect();
        Some(Limit { amounts: amounts.iter().map(given).collect::<Option<_>>()?, order })
    }

    /// Reads part of a `FROM`, and returns its members. `is_required` says whether every row of the
    /// block has a row of this part.
    fn join(
        &mut self,
        node: &'a Node,
        is_required: bool,
        quals: &mut Vec<Qual>,
    ) -> Result<Vec<Member>, Refusal> {
        let (mut members, mut conditions) = (Vec::new(), node.nodes("quals"));
        // For each side, whether it is nullable.
        let sides = match (&*node.tag, node.word("jointype")) {
            ("RANGETBLREF", _) => {
                let number = node.number("rtindex")?;
                members.push(Member { item: self.reach(number)?, is_nullable: false });
                conditions = self.entry(number)?.0.nodes("securityQuals");
                Vec::new()
            }
            ("FROMEXPR", _) => node.nodes("fromlist").into_iter().map(|it| (it, false)).collect(),
            ("JOINEXPR", kind @ ("0" | "1" | "2" | "3")) => vec![
                (node.node("larg")?, matches!(kind, "2" | "3")),
                (node.node("rarg")?, matches!(kind, "1" | "2")),
            ],
            _ => return Err(unreadable()),
        };
        // The `ON` of an outer join narrows only a side whose partner is kept without it.
        let nullable_sides = sides.iter().filter(|(_, is_nullable)| *is_nullable).count();
        let mut scope = members.clone();
        for (side, is_nullable) in sides {
            let own = self.nested(|this| this.join(side, is_required && !is_nullable, quals))?;
            if nullable_sides == usize::from(is_nullable) {
                scope.extend(&own);
            }
            let outside = |it: Member| Member { is_nullable: it.is_nullable || is_nullable, ..it };
            members.extend(own.into_iter().map(outside));
        }
        let (mut waiting, is_required) =
            (self.exprs(conditions)?, is_required && nullable_sides == 0);
        waiting.reverse();
        while let Some(expr) = waiting.pop() {
            match expr {
                Expr::And(parts) => waiting.extend(parts.into_iter().rev()),
                Expr::Given(Given::Constant(Value::Bool(true))) => {}
                expr => quals.push(Qual { expr, scope: scope.clone(), is_required }),
            }
        }
        Ok(members)
    }

    /// Adds the item for an entry of the range table.
    fn reach(&mut self, number: usize) -> Result<ItemId, Refusal> {
        let entry = self.entry(number)?.0;
        let item = match entry.word("rtekind") {
            "0" => {
                self.may_change()?;
                let oid = table_of(entry).ok_or_else(unreadable)?;
                let table = self.evidence.objects.tables.get(&oid).ok_or_else(unreadable)?;
                let schema = self.evidence.schemas.iter().find(|it| it.name == table.name);
                self.add(Item::Table(table, schema.ok_or_else(unreadable)?.clone()))?
            }
            "1" => self.block(entry.node("subquery")?)?,
            "3" | "5" | "8" => {
                let item = self.add(Item::Computed(Vec::new()))?;
                let inputs = [entry.nodes("functions"), entry.nodes("values_lists")].concat();
                self.query.items[item] = Item::Computed(self.exprs(inputs)?);
                item
            }
            "6" if entry.is("self_reference") => self.add(Item::Computed(Vec::new()))?,
            "6" => self.above(entry.number("ctelevelsup")?, |this| this.with_query(entry))?,
            _ => return Err(unreadable()),
        };
        self.entry(number)?.1 = Some(item);
        Ok(item)
    }

    /// A recursive query reads its own rows, so none of them can be left out.
    fn with_query(&mut self, entry: &Node) -> Result<ItemId, Refusal> {
        let all = self.scopes.last().ok_or_else(unreadable)?.query.nodes("cteList");
        let mut named = all.into_iter().filter(|it| it.word("ctename") == entry.word("ctename"));
        let (Some(found), None) = (named.next(), named.next()) else { return Err(unreadable()) };
        let item = self.block(found.node("ctequery")?)?;
        if let Item::Block(block) = &mut self.query.items[item] {
            block.is_open &= !found.is("cterecursive");
        }
        Ok(item)
    }
}
