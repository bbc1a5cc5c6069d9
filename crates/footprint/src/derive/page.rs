//! Decides whether only the first rows of a table can matter to an `ORDER BY ... LIMIT`.
//!
//! They can if enough of them are *sure*: each is certain to give a row of the answer, so no row that
//! sorts after them all can be in it. That is known only if every qual that bears on the table is
//!
//! - a filter of its own that is understood whole,
//! - an equality with a *partner*, which is a table of which all this is true in turn, or
//! - a condition in which only its source column takes part. All rows with one value of that column
//!   then share one fate, and each value has a page of its own.
//!
//! Whether the rows have their partners is checked when they have been loaded (`results::trace`).

use std::collections::BTreeSet;

use rowhouse_types::selection::{Scalar, SortKey};

use super::filter::{Atom, Filter};
use super::query::{Block, Column, Expr, Given, Item, ItemId, Member, Query};

#[derive(Debug, Clone)]
pub(crate) struct PageRule {
    pub order: Vec<SortKey>,
    /// The limit and the offset. That many rows must be sure.
    pub amounts: Vec<Given>,
    pub partners: Vec<ItemId>,
}

/// A table that is read by pages, or one of its partners.
pub(super) struct Joined {
    pub item: ItemId,
    /// For a partner, its equality with an earlier table.
    pub link: Option<Atom>,
    pub filter: Filter,
}

impl Query<'_> {
    /// The rule for a table whose rows are found by the column `source`, with that table and its
    /// partners in order. `is_free` says which tables may become partners.
    pub(super) fn page(
        &self,
        item: ItemId,
        source: Option<Column>,
        is_free: &dyn Fn(ItemId) -> bool,
    ) -> Option<(PageRule, Vec<Joined>)> {
        let is_in =
            |block: &Block, item| block.members.contains(&Member { item, is_nullable: false });
        let block = (0..item).filter_map(|it| self.block(it)).find(|block| is_in(block, item))?;
        let limit = block.limit.as_ref()?;
        let order: Vec<_> =
            limit.order.iter().map_while(|sort| self.sort_key(item, sort)).collect();
        let is_table = |item: ItemId| matches!(self.items[item], Item::Table(..));
        if order.is_empty() || block.members.iter().any(|it| !it.is_nullable && !is_table(it.item))
        {
            return None;
        }

        let mut quals: Vec<_> =
            block.quals.iter().filter(|it| it.is_required).map(|it| &it.expr).collect();
        let mut joined = vec![Joined { item, link: None, filter: Filter::Unknown }];
        for at in 0.. {
            let Some(own) = joined.get(at).map(|it| it.item) else { break };
            let mut filters = Vec::new();
            quals.retain(|expr| {
                let filter = self.filter(expr, true);
                let exact = self.checked(&filter.on(own, false).without_links());
                if exact.leaves().iter().all(|leaf| **leaf != Filter::Unknown) {
                    filters.push(exact);
                    return false;
                }
                let link = self.link_to(own, filter).filter(|atom| {
                    let partner = atom.column.item;
                    atom.link() != source
                        && is_in(block, partner)
                        && is_free(partner)
                        && joined.iter().all(|it| it.item != partner)
                });
                let Some(link) = link else { return true };
                joined.push(Joined {
                    item: link.column.item,
                    link: Some(link),
                    filter: Filter::Unknown,
                });
                false
            });
            joined[at].filter = Filter::all(filters);
        }

        let mut mentioned = BTreeSet::new();
        quals.iter().for_each(|expr| self.mention(expr, &mut mentioned));
        let bears = |&(item, index): &(ItemId, Option<u16>)| {
            let is_source = source.is_some_and(|it| (it.item, Some(it.index)) == (item, index));
            !is_source && joined.iter().any(|it| it.item == item)
                || block.members.contains(&Member { item, is_nullable: true })
        };
        let partners = joined[1..].iter().map(|it| it.item).collect();
        let rule = PageRule { order, amounts: limit.amounts.clone(), partners };
        (!mentioned.iter().any(bears)).then_some((rule, joined))
    }

    fn sort_key(&self, item: ItemId, sort: &super::query::Sort) -> Option<SortKey> {
        let super::query::Sort { column, scalar, is_descending, has_nulls_first } = *sort;
        let is_known = column.item == item
            && self.scalar(column)? == scalar
            && scalar != Scalar::Label
            && (scalar != Scalar::Text || self.stored(column)?.sorts_by_bytes);
        is_known.then_some(SortKey { column: column.index, scalar, is_descending, has_nulls_first })
    }

    /// If a filter is nothing but an equality of `item` with another table, that table's side of it.
    fn link_to(&self, item: ItemId, filter: Filter) -> Option<Atom> {
        let [Filter::Atom(a), Filter::Atom(b)] =
            <[_; 2]>::try_from(self.checked(&filter).into_parts()).ok()?
        else {
            return None;
        };
        let is_one_equality = a.link() == Some(b.column) && b.link() == Some(a.column);
        [a, b].into_iter().find(|atom| {
            is_one_equality && atom.can_be_source() && atom.link().is_some_and(|it| it.item == item)
        })
    }

    /// Adds each column that an expression uses, however deep. A whole row has no index.
    fn mention(&self, expr: &Expr, found: &mut BTreeSet<(ItemId, Option<u16>)>) {
        expr.parts().iter().for_each(|part| self.mention(part, found));
        let index = if let Expr::Column(column) = expr { Some(column.index) } else { None };
        expr.item().into_iter().for_each(|item| self.mention_item(item, index, found));
    }

    fn mention_item(
        &self,
        item: ItemId,
        index: Option<u16>,
        found: &mut BTreeSet<(ItemId, Option<u16>)>,
    ) {
        let is_new = found.range((item, None)..(item + 1, None)).next().is_none();
        found.insert((item, index));
        match &self.items[item] {
            Item::Computed(inputs) if is_new => {
                inputs.iter().for_each(|it| self.mention(it, found))
            }
            Item::Block(block) if is_new => {
                let quals = block.quals.iter().map(|qual| &qual.expr);
                quals
                    .chain(&block.outputs)
                    .chain(&block.always)
                    .for_each(|it| self.mention(it, found));
                let members = block.members.iter().map(|member| &member.item);
                members.chain(&block.branches).for_each(|it| self.mention_item(*it, None, found));
            }
            _ => {}
        }
    }
}
