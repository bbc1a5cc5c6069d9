//! Reads a TOML file as people really save one, and points errors at its lines.

use std::io::Read;
use std::path::Path;

use serde::de::DeserializeOwned;

use rowhouse_types::{Result, error};

const BYTES_MAX: usize = 1 << 20;

/// The text of a file in UTF-8 or, with a byte-order mark, UTF-16.
pub fn read(path: &Path) -> Result<String> {
    let (file, mut bytes) = (path.display(), Vec::new());
    std::fs::File::open(path)
        .and_then(|opened| opened.take(2 * BYTES_MAX as u64 + 4).read_to_end(&mut bytes))
        .map_err(|cause| error!(Invalid, "cannot read {file}: {cause}"))?;
    let (text, _, _) = encoding_rs::UTF_8.decode(&bytes);
    if let Some(at) = text.find(['\u{fffd}', '\0']).filter(|_| text.len() <= BYTES_MAX) {
        let line = line_at(&text, at).0;
        return Err(error!(
            Invalid,
            "{file}, line {line}: this is not UTF-8; save the file as UTF-8"
        ));
    }
    Ok(text.into_owned())
}

/// What the text of `file` says, and the text with its lines ended one way.
pub fn parse<T: DeserializeOwned>(file: &str, text: &str) -> Result<(T, String)> {
    if text.len() > BYTES_MAX {
        return Err(error!(TooLarge, "{file} is over 1 MiB, the limit for a TOML file"));
    }
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let value = toml::from_str(&text).map_err(|cause| {
        let (number, line) = line_at(&text, cause.span().map_or(0, |span| span.start));
        let line: String = line.trim().chars().filter(|c| !c.is_control()).take(80).collect();
        error!(Invalid, "{file}, line {number}, at `{line}`: {}", cause.message().trim())
    })?;
    Ok((value, text))
}

pub(crate) fn line_at(text: &str, offset: usize) -> (usize, &str) {
    let number = text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
    (number + 1, text.lines().nth(number).unwrap_or_default())
}
