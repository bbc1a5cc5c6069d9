//! Reads the lines of a script for the shell, however it was saved.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;
use rowhouse_types::{Result, error, limits};

/// Text in UTF-8, or in UTF-16 with a byte-order mark, whose lines end in LF, CRLF or CR.
pub struct Script {
    text: Box<dyn BufRead>,
    /// Whether the last line ended in CR, so that an LF may still belong to it. Looking ahead for
    /// that would hang a program that waits for each reply.
    is_after_cr: bool,
}

impl Script {
    pub fn new(bytes: impl Read + 'static) -> Self {
        let text = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(bytes);
        Self { text: Box::new(BufReader::new(text)), is_after_cr: false }
    }

    /// `None` at the end. A line that cannot be read is an error of its own, and is passed over.
    pub fn next_line(&mut self) -> io::Result<Option<Result<String>>> {
        let Some(bytes) = self.next_bytes()? else { return Ok(None) };
        if bytes.len() >= limits::CALL_BYTES {
            return Ok(Some(Err(limits::call_too_large())));
        }
        // Files that have been joined each bring their own mark.
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        // UTF-16 with no mark is valid UTF-8, in which every other byte is zero.
        let is_wide = bytes.iter().take(2).any(|byte| *byte == 0);
        Ok(Some(match str::from_utf8(bytes) {
            Ok(line) if !is_wide => Ok(line.to_owned()),
            Err(_) if !is_wide && bytes.trim_ascii_start().starts_with(b"#") => Ok(String::new()),
            _ => Err(error!(Invalid, "this line is not UTF-8; save the script as UTF-8")),
        }))
    }

    /// The next line without its end, cut off at [`limits::CALL_BYTES`].
    fn next_bytes(&mut self) -> io::Result<Option<Vec<u8>>> {
        let mut line = Vec::new();
        loop {
            let ready = match self.text.fill_buf() {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Ok([]) => return Ok((!line.is_empty()).then_some(line)),
                ready => ready?,
            };
            if std::mem::take(&mut self.is_after_cr) && ready[0] == b'\n' {
                self.text.consume(1);
                continue;
            }
            let end = ready.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let length = end.unwrap_or(ready.len());
            line.extend_from_slice(&ready[..length.min(limits::CALL_BYTES - line.len())]);
            self.is_after_cr = ready.get(length) == Some(&b'\r');
            self.text.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                return Ok(Some(line));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(bytes: Vec<u8>) -> Vec<Option<String>> {
        let mut script = Script::new(io::Cursor::new(bytes));
        std::iter::from_fn(|| script.next_line().unwrap()).map(Result::ok).collect()
    }

    #[test]
    fn a_script_reads_the_same_however_it_was_saved() {
        let expected = ["get t é", "", "status"].map(|line| Some(line.to_owned()));
        for end in ["\n", "\r\n", "\r"] {
            let script = format!("\u{feff}get t é{end}{end}status");
            let utf16 = |bytes: fn(u16) -> [u8; 2]| script.encode_utf16().flat_map(bytes).collect();
            for bytes in [script.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                assert_eq!(lines(bytes), expected, "{end:?}");
            }
        }
        assert_eq!(lines("get t é\r\n\n\u{feff}status\r".into()), expected);
    }

    #[test]
    fn a_bad_line_spoils_only_itself() {
        let long = vec![b'x'; limits::CALL_BYTES + 5];
        let bytes = [&b"get t \xe9\n# caf\xe9\n#\0 \0\n"[..], &long, b"\rstatus\n"].concat();
        assert_eq!(lines(bytes), [None, Some(String::new()), None, None, Some("status".into())]);
    }
}
