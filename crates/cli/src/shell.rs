//! `rowhouse shell`: one long-lived client that reads a command a line.

use std::io::{self, BufRead, BufReader, IsTerminal, Read};
use std::process::ExitCode;

use encoding_rs_io::DecodeReaderBytesBuilder;
use rowhouse_client::{Client, Result};
use rowhouse_types::{error, limits};
use rustyline::DefaultEditor;
use rustyline::error::ReadlineError;

use super::command::Command;
use super::{Connection, output};

/// Reads lines on this thread. The client's own tasks run on the runtime's others meanwhile.
pub async fn run(connection: Connection) -> anyhow::Result<ExitCode> {
    let client = match connection.open(Client::builder()).await {
        Ok(client) => client,
        Err(error) => return Ok(output::print(&Err(error), connection.json)?),
    };
    let finished = converse(&client, connection.json).await;
    client.close().await;
    finished.map(|()| ExitCode::SUCCESS)
}

async fn converse(client: &Client, json: bool) -> anyhow::Result<()> {
    let mut input = match io::stdin().is_terminal() && !json {
        true => Input::Terminal(Box::new(DefaultEditor::new()?)),
        false => Input::script(io::stdin()),
    };
    let mut transaction = None;
    while let Some(line) = input.next_line(transaction.is_some())? {
        let command = match line.as_deref().map(str::trim) {
            Ok("quit" | "exit") => break,
            Ok(line) if line.is_empty() || line.starts_with('#') => continue,
            Ok(line) => Command::parse(line),
            Err(error) => Err(error.clone()),
        };
        output::print(&async { command?.run(client, &mut transaction).await }.await, json)?;
    }
    Ok(())
}

enum Input {
    Terminal(Box<DefaultEditor>),
    Script(Box<dyn BufRead>),
}

impl Input {
    /// UTF-8, or UTF-16 with a byte-order mark.
    fn script(bytes: impl Read + 'static) -> Self {
        let text = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(bytes);
        Self::Script(Box::new(BufReader::new(text)))
    }

    /// `None` at the end. A line that cannot be read is an error of its own, and is passed over.
    fn next_line(&mut self, in_transaction: bool) -> anyhow::Result<Option<Result<String>>> {
        let script = match self {
            Self::Script(script) => script,
            Self::Terminal(editor) => {
                return match editor.readline(if in_transaction {
                    "rowhouse*> "
                } else {
                    "rowhouse> "
                }) {
                    Ok(line) => {
                        editor.add_history_entry(&line).map(|_| Some(Ok(line))).map_err(Into::into)
                    }
                    Err(ReadlineError::Interrupted) => Ok(Some(Ok(String::new()))),
                    Err(ReadlineError::Eof) => Ok(None),
                    Err(error) => Err(error.into()),
                };
            }
        };
        let mut line = Vec::new();
        if script.take(limits::CALL_BYTES as u64).read_until(b'\n', &mut line)? == 0 {
            return Ok(None);
        }
        if line.len() == limits::CALL_BYTES && !line.ends_with(b"\n") {
            script.skip_until(b'\n')?;
            return Ok(Some(Err(limits::call_too_large())));
        }
        let not_text = |_| error!(Invalid, "this line is not UTF-8; save the script as UTF-8");
        Ok(Some(String::from_utf8(line).map_err(not_text)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(bytes: Vec<u8>) -> Vec<Option<String>> {
        let mut input = Input::script(io::Cursor::new(bytes));
        std::iter::from_fn(|| input.next_line(false).unwrap())
            .map(|line| Some(line.ok()?.trim().to_owned()))
            .collect()
    }

    #[test]
    fn a_script_saved_on_windows_reads_like_a_clean_one() {
        let script = "\u{feff}get t é\r\nstatus";
        let utf16 = script.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [script.into(), utf16] {
            assert_eq!(lines(bytes), [Some("get t é".into()), Some("status".into())]);
        }
    }

    #[test]
    fn a_bad_line_spoils_only_itself() {
        let long = vec![b'x'; limits::CALL_BYTES + 5];
        let bytes = [&b"get t \xe9\n"[..], &long, b"\nstatus\n"].concat();
        assert_eq!(lines(bytes), [None, None, Some("status".into())]);
    }
}
