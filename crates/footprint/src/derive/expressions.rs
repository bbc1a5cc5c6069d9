//! Turns the expressions in a tree into [`Expr`]s.

use rowhouse_sql::scalar;
use rowhouse_types::Value;
use rowhouse_types::selection::Comparison;

use super::Refusal;
use super::blocks::Lowering;
use super::constants::{self, *};
use super::query::{Column, Compare, Expr, Given, Item, Quantifier, Shift};
use super::tree::{Node, Part, unreadable};

/// The most nodes that are read, and how deep, once `WITH` queries and functions are written out.
const STEPS_MAX: usize = 200_000;
const DEPTH_MAX: usize = 150;

impl<'a> Lowering<'a> {
    pub fn exprs(&mut self, nodes: Vec<&'a Node>) -> Result<Vec<Expr>, Refusal> {
        nodes.into_iter().map(|node| self.expr(node)).collect()
    }

    pub fn expr(&mut self, node: &'a Node) -> Result<Expr, Refusal> {
        self.nested(|this| this.read_expr(node))
    }

    /// Runs `read` one level further in, unless that would pass a limit.
    pub fn nested<T>(
        &mut self,
        read: impl FnOnce(&mut Self) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        (self.steps, self.depth) = (self.steps + 1, self.depth + 1);
        if self.steps > STEPS_MAX || self.depth > DEPTH_MAX {
            return Err("it is too large or too deeply nested to be followed".into());
        }
        let result = read(self);
        self.depth -= 1;
        result
    }

    fn read_expr(&mut self, node: &'a Node) -> Result<Expr, Refusal> {
        let negate = |expr, is_negated| if is_negated { Expr::Not(Box::new(expr)) } else { expr };
        let function = node.number("funcid").unwrap_or_default();
        if node.tag == "SQLVALUEFUNCTION"
            || NOW_FUNCTIONS.contains(&function)
            || SETTING_FUNCTIONS.contains(&function)
        {
            self.may_change()?;
        }
        Ok(match &*node.tag {
            "VAR" => self.above(node.number("varlevelsup")?, |this| this.variable(node))?,
            "CONST" => self.constant(node)?,
            "PARAM" => self.parameter(node)?,
            "FUNCEXPR" => self.call(node)?,
            "OPEXPR" | "SCALARARRAYOPEXPR" => self.operation(node)?,
            "SUBLINK" => self.subquery(node)?,
            "BOOLEXPR" => match (node.word("boolop"), self.exprs(node.nodes("args"))?) {
                ("and", parts) => Expr::And(parts),
                ("or", parts) => Expr::Or(parts),
                (_, mut parts) => negate(parts.pop().ok_or_else(unreadable)?, true),
            },
            "NULLTEST" if !node.is("argisrow") => {
                let test = Expr::IsNull(Box::new(self.expr(node.node("arg")?)?));
                negate(test, node.word("nulltesttype") == "1")
            }
            "RELABELTYPE" if scalar::with_oid(node.number("resulttype")?).is_some() => {
                self.expr(node.node("arg")?)?
            }
            "ARRAYCOERCEEXPR" if is_lossless(node.node("elemexpr")?) => {
                self.expr(node.node("arg")?)?
            }
            "ARRAYEXPR" | "ARRAY" if !node.is("multidims") => {
                Expr::Array(self.exprs(node.nodes("elements"))?)
            }
            "COERCEVIAIO"
                if self.call.is_some()
                    && node.node("arg")?.tag == "PARAM"
                    && self.evidence.objects.types[&node.number("resulttype")?].has_time =>
            {
                return Err("it converts a function's argument to a time, and text such as 'now' depends on the time".into());
            }
            "COERCEVIAIO" => converted(self.expr(node.node("arg")?)?, node.number("resulttype")?),
            "SQLVALUEFUNCTION" => match node.word("op") {
                "0" => self.today(),
                "3" => Expr::Now(Shift::default()),
                // The role, the database and the search path are those of the environment.
                "9" | "10" | "11" | "13" | "14" => Expr::Other(Vec::new()),
                _ => return Err("it uses the local time or the session's user".into()),
            },
            // An aggregate has arguments and sort keys of its own.
            "TARGETENTRY" => self.blindly(node.word("ressortgroupref") != "0", |this| {
                this.expr(node.node("expr")?)
            })?,
            "QUERY" => return Err(unreadable()),
            _ => Expr::Other(self.exprs(node.children())?),
        })
    }

    fn today(&mut self) -> Expr {
        self.needs.has_date = true;
        Expr::Other(Vec::new())
    }

    fn variable(&mut self, node: &Node) -> Result<Expr, Refusal> {
        let (entry, item) = *self.entry(node.number("varno")?)?;
        let number: i16 = node.number("varattno")?;
        let place = usize::try_from(number).map_err(|_| "it uses a system column")?.checked_sub(1);
        // The columns of a join, and from version 18 those of a grouping, stand for expressions.
        let Some(item) = item else {
            let is_grouping = entry.has("groupexprs");
            let field = if is_grouping { "groupexprs" } else { "joinaliasvars" };
            return self.blindly(is_grouping, |this| {
                match place.map(|place| entry.get(field).elements().get(place)) {
                    None if entry.word("rtekind") == "2" => {
                        Ok(Expr::Other(this.exprs(entry.nodes(field))?))
                    }
                    Some(Some(Part::Node(alias))) => this.expr(alias),
                    _ => Err(unreadable()),
                }
            });
        };
        let index = match (&self.query.items[item], place) {
            (_, None) => return Ok(Expr::WholeRow(item)),
            (Item::Table(table, schema), _) => {
                let column = table.columns.get(&number).ok_or_else(unreadable)?;
                schema.index_of(&column.name).map_err(|_| "one of its tables is being altered")?
            }
            (_, Some(place)) => place as u16,
        };
        Ok(Expr::Column(Column { item, index }))
    }

    /// The slot that a constant or a parameter stands in, and whether a minus sign is part of it.
    fn slot(&self, node: &Node) -> Option<(usize, bool)> {
        let location = node.number("location").ok().filter(|_| self.call.is_none())?;
        let slots = &self.evidence.sample.slots;
        let slot = slots.partition_point(|slot| slot.location < location);
        let is_negated = slots.get(slot)?.sign_location == Some(location);
        (is_negated || slots[slot].location == location).then_some((slot, is_negated))
    }

    fn given(&self, (slot, is_negated): (usize, bool), oid: u32) -> Expr {
        let given = Expr::Given(Given::Slot { slot, oid, is_negated, is_text: false });
        if self.is_blind { Expr::Other(vec![given]) } else { given }
    }

    fn constant(&mut self, node: &Node) -> Result<Expr, Refusal> {
        Ok(match self.slot(node) {
            Some(slot) => self.given(slot, node.number("consttype")?),
            None if node.is("constisnull") => Expr::Given(Given::Constant(Value::Null)),
            None => constants::value(node)
                .map_or(Expr::Other(Vec::new()), |value| Expr::Given(Given::Constant(value))),
        })
    }

    /// Notes that the value of a constant has been taken from the sample.
    fn fix(&mut self, node: &Node) {
        self.needs.fixed.extend(self.slot(node).map(|(slot, _)| slot));
    }

    fn parameter(&mut self, node: &Node) -> Result<Expr, Refusal> {
        let index = node.number::<u16>("paramid")?.wrapping_sub(1);
        match (node.word("paramkind"), &self.call, self.tested) {
            ("0", None, _) => {
                Ok(self.given(self.slot(node).ok_or_else(unreadable)?, node.number("paramtype")?))
            }
            ("0", Some(call), _) => {
                let argument = call.arguments.get(usize::from(index)).ok_or_else(unreadable)?;
                self.steps += argument.size();
                Ok(argument.clone())
            }
            ("2", _, Some(item)) => Ok(Expr::Column(Column { item, index })),
            _ => Err(unreadable()),
        }
    }

    fn subquery(&mut self, node: &'a Node) -> Result<Expr, Refusal> {
        let item = self.block(node.node("subselect")?)?;
        let outer = self.tested.replace(item);
        let mut test = self.exprs(node.nodes("testexpr"))?;
        self.tested = outer;
        Ok(match (node.word("subLinkType"), test.pop()) {
            ("0", None) => Expr::Exists(item),
            ("2", Some(test)) => Expr::In(item, Box::new(test)),
            ("4", None) => Expr::Column(Column { item, index: 0 }),
            (_, test) => Expr::Other(test.into_iter().chain([Expr::WholeRow(item)]).collect()),
        })
    }

    fn call(&mut self, node: &'a Node) -> Result<Expr, Refusal> {
        let (oid, inputs) = (node.number("funcid")?, node.nodes("args"));
        let mut arguments = self.exprs(inputs.clone())?;
        if let Some(name) = constants::setting_name(node) {
            self.fix(inputs[0]);
            let settings = &mut self.needs.settings;
            let index = settings.iter().position(|it| *it == name).unwrap_or(settings.len());
            settings.extend((index == settings.len()).then_some(name));
            let setting = Expr::Given(Given::Setting { index, oid: TEXT });
            let is_plain = arguments.iter().all(|it| matches!(it, Expr::Given(_)));
            return Ok(if is_plain { setting } else { Expr::Other(arguments) });
        }
        if self.evidence.bodies.contains_key(&oid) {
            return self.sql_call(oid, node, arguments);
        }
        Ok(match (&arguments[..], case_of(oid)) {
            ([], _) if NOW_FUNCTIONS.contains(&oid) => Expr::Now(Shift::default()),
            ([Expr::Now(shift)], _) if oid == DATE_FUNCTION && *shift == Shift::default() => {
                self.today()
            }
            ([_], _) if WIDENING_FUNCTIONS.contains(&oid) => arguments.remove(0),
            ([_], Some(case)) => {
                Expr::Fold(case, node.number("inputcollid")?, Box::new(arguments.remove(0)))
            }
            _ => Expr::Other(arguments),
        })
    }

    fn operation(&mut self, node: &'a Node) -> Result<Expr, Refusal> {
        let (oid, inputs) = (node.number("opno")?, node.nodes("args"));
        let sides = match <[Expr; 2]>::try_from(self.exprs(inputs.clone())?) {
            Ok(sides) => sides,
            Err(parts) => return Ok(Expr::Other(parts)),
        };
        if let (Expr::Now(shift), PLUS_INTERVAL | MINUS_INTERVAL) = (&sides[0], oid)
            && let Some(Shift { micros, days, months }) = constants::interval(inputs[1])
            && *shift == Shift::default()
        {
            self.fix(inputs[1]);
            let sign = if oid == PLUS_INTERVAL { 1 } else { -1 };
            return Ok(Expr::Now(Shift {
                micros: sign * micros,
                days: sign * days,
                months: sign * months,
            }));
        }
        let operator = self.evidence.objects.operators.get(&oid).ok_or_else(unreadable)?;
        let comparison = Comparison::with_symbol(&operator.name).filter(|_| operator.is_built_in);
        let (Some(comparison), [Some(left), Some(right)]) =
            (comparison, operator.sides.map(scalar::with_oid))
        else {
            return Ok(Expr::Other(sides.into()));
        };
        let quantifier = match node.word("useOr") {
            "true" => Quantifier::Any,
            "false" => Quantifier::All,
            _ => Quantifier::One,
        };
        let (scalars, collation) = ([left, right], node.number("inputcollid")?);
        Ok(Expr::Compare(Box::new(Compare { comparison, quantifier, scalars, collation, sides })))
    }
}

/// Whether the conversion of an array leaves each element's value as it is.
fn is_lossless(conversion: &Node) -> bool {
    let is_widening = conversion.number("funcid").is_ok_and(|it| WIDENING_FUNCTIONS.contains(&it));
    (conversion.tag == "RELABELTYPE" || is_widening)
        && conversion.children().iter().all(|it| it.tag == "CASETESTEXPR")
}

/// A value after it has been written as text, and read as the type with this oid.
fn converted(value: Expr, oid: u32) -> Expr {
    match value {
        Expr::Given(Given::Setting { index, oid: TEXT }) => {
            Expr::Given(Given::Setting { index, oid })
        }
        Expr::Given(Given::Slot { slot, oid: TEXT | VARCHAR, is_negated, .. }) => {
            Expr::Given(Given::Slot { slot, oid, is_negated, is_text: true })
        }
        other => Expr::Other(vec![other]),
    }
}
