//! Recognises two answers that differ only where SQL leaves PostgreSQL a choice of spelling.
//!
//! `1.0` equals `1`, so `DISTINCT`, `GROUP BY`, `min` and `max` give whichever they meet first. A write
//! to any column can move a row and change that, and a kept result then has the earlier choice.

use rowhouse_sql::wire::{self, Frame};

const NUMERIC: u32 = 1700;
const CHOOSING_WORDS: [&str; 4] = ["distinct", "group by", "min(", "max("];

/// Whether the query makes such a choice, and the replies are the same but for the scales of numerics.
pub fn are_alike(query: &[Frame], got: &[Frame], right: &[Frame], is_ordered: bool) -> bool {
    let text: String = query.iter().map(|frame| String::from_utf8_lossy(frame.body())).collect();
    let others =
        |replies: &[Frame]| Vec::from_iter(replies.iter().filter(|it| it.tag() != b'D').cloned());
    let columns = right.iter().find(|reply| reply.tag() == b'T').map(columns).unwrap_or_default();
    let rows = |replies: &[Frame]| {
        let mut rows: Vec<_> =
            replies.iter().filter(|it| it.tag() == b'D').map(|it| values(it, &columns)).collect();
        if !is_ordered {
            rows.sort();
        }
        rows
    };
    CHOOSING_WORDS.iter().any(|word| text.contains(word))
        && others(got) == others(right)
        && rows(got) == rows(right)
}

/// The type of each column, and whether it is in binary.
fn columns(description: &Frame) -> Vec<(u32, bool)> {
    let mut rest = &description.body()[2..];
    let column = || {
        let field =
            rest.split_off(..rest.iter().position(|byte| *byte == 0)? + 19)?.last_chunk::<12>()?;
        Some((u32::from_be_bytes(*field.first_chunk()?), field[11] == 1))
    };
    std::iter::from_fn(column).collect()
}

fn values(row: &Frame, columns: &[(u32, bool)]) -> Vec<Option<Vec<u8>>> {
    let value = |(at, cell): (usize, Option<&[u8]>)| {
        let mut cell = cell?.to_vec();
        match columns.get(at) {
            Some((NUMERIC, true)) => cell[6..8].fill(0),
            Some((NUMERIC, false)) if cell.contains(&b'.') => {
                while cell.pop_if(|last| *last == b'0').is_some() {}
                cell.pop_if(|last| *last == b'.');
            }
            _ => {}
        }
        Some(cell)
    };
    wire::cells(row).unwrap().into_iter().enumerate().map(value).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_scale_of_a_chosen_numeric_may_differ() {
        let replies = |oid: u32, cell: &str| {
            let field = [&b"\0\x01n\0\0\0\0\0\0\0"[..], &oid.to_be_bytes(), &[0; 8]].concat();
            let row = [&[0, 1][..], &(cell.len() as u32).to_be_bytes(), cell.as_bytes()].concat();
            [(b'T', field), (b'D', row)].map(|(tag, body)| Frame::new(tag, |out| out.extend(body)))
        };
        let alike = |sql, oid, a, b| {
            are_alike(&[Frame::query(sql)], &replies(oid, a), &replies(oid, b), true)
        };
        assert!(alike("select distinct n", NUMERIC, "10.0", "10"));
        assert!(!alike("select distinct n", NUMERIC, "10", "1"));
        assert!(!alike("select distinct n", 25, "1.0", "1"));
        assert!(!alike("select n", NUMERIC, "1.0", "1"));
    }
}
