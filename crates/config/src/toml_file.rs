//! Reads a TOML file as people really save one, and points errors at its lines.

use std::io::Read;
use std::path::Path;

use serde::de::DeserializeOwned;

use rowhouse_types::{Result, error};

const BYTES_MAX: usize = 1 << 20;

/// The most that is read of any file: [`BYTES_MAX`] characters of UTF-16, and its byte-order mark.
const FILE_BYTES_MAX: usize = 2 * BYTES_MAX + 2;

/// The text of a file in UTF-8 or, with a byte-order mark, UTF-16. Its lines may end in LF, CRLF or
/// CR, and are returned with LF.
pub fn read(path: &Path) -> Result<String> {
    let (file, mut bytes) = (path.display(), Vec::new());
    std::fs::File::open(path)
        .and_then(|opened| opened.take(FILE_BYTES_MAX as u64 + 1).read_to_end(&mut bytes))
        .map_err(|cause| error!(Invalid, "cannot read {file}: {cause}"))?;
    if bytes.len() > FILE_BYTES_MAX {
        return Err(error!(TooLarge, "{file} is over 1 MiB; check that it is the right file"));
    }
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
    let text = with_plain_line_ends(&text);
    if let Some(at) = text.find(|c| c == '\0' || is_malformed && c == '\u{fffd}') {
        let line = line_at(&text, at).0;
        return Err(error!(
            Invalid,
            "{file}, line {line}: this is not UTF-8; save the file as UTF-8"
        ));
    }
    Ok(text)
}

/// What the text of `file` says, and the text with its lines ended one way.
pub fn parse<T: DeserializeOwned>(file: &str, text: &str) -> Result<(T, String)> {
    if text.len() > BYTES_MAX {
        return Err(error!(TooLarge, "{file} is over 1 MiB, the limit for a TOML file"));
    }
    let text = with_plain_line_ends(text);
    let value = toml::from_str(&text).map_err(|cause| {
        let (number, line) = line_at(&text, cause.span().map_or(0, |span| span.start));
        let hint = pasted_character(line).unwrap_or_default();
        let line: String = line.trim().chars().filter(|c| !c.is_control()).take(80).collect();
        error!(Invalid, "{file}, line {number}, at `{line}`: {hint}{}", cause.message().trim())
    })?;
    Ok((value, text))
}

fn with_plain_line_ends(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

/// Names a character that comes with text from a web page or a word processor, and that looks like
/// the one which TOML wants.
fn pasted_character(line: &str) -> Option<&'static str> {
    line.chars().find_map(|character| match character {
        '\u{a0}' | '\u{202f}' => Some("this line has a no-break space, so try a plain one; "),
        '“' | '”' | '‘' | '’' => Some("this line has curly quotes, so try straight ones; "),
        _ => None,
    })
}

pub(crate) fn line_at(text: &str, offset: usize) -> (usize, &str) {
    let number = text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
    (number + 1, text.lines().nth(number).unwrap_or_default())
}
