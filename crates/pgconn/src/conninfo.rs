//! Reads the two forms of a connection string: a URL, and `key=value` pairs.
//!
//! Any part of a malformed string may be a piece of the password, so no error quotes it.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;
use rowhouse_types::{Error, Result, error};

/// Each parameter that has been given, by libpq's name for it.
pub(crate) type Parameters = BTreeMap<String, String>;

const SCHEMES: [&str; 2] = ["postgres://", "postgresql://"];

/// Whether a text is meant as a connection string, well formed or not.
pub fn is_conninfo(text: &str) -> bool {
    let text = text.trim_start();
    let is_key = |key: &str| key.trim_end().bytes().all(|it| it.is_ascii_lowercase() || it == b'_');
    SCHEMES.iter().any(|scheme| text.starts_with(scheme))
        || text.split_once('=').is_some_and(|(key, _)| is_key(key))
}

pub(crate) fn parse(text: &str) -> Result<Parameters> {
    match SCHEMES.iter().find_map(|scheme| text.trim().strip_prefix(scheme)) {
        Some(rest) => parse_url(rest),
        None => parse_pairs(text),
    }
}

fn parse_pairs(text: &str) -> Result<Parameters> {
    let wrong = |cause| {
        error!(
            Invalid,
            "the origin's connection string {cause}; write key=value pairs, with single quotes \
             around a value that has a space"
        )
    };
    let (mut parameters, mut rest) = (Parameters::new(), text.trim_ascii_start());
    while !rest.is_empty() {
        let pair = rest.split_once('=').map(|(key, after)| (key.trim_ascii_end(), after));
        let (key, after) = pair
            .filter(|(key, _)| !key.contains(char::is_whitespace))
            .ok_or_else(|| wrong("has a word with no = after it"))?;
        let after = after.trim_ascii_start();
        let is_quoted = after.starts_with('\'');
        let (mut value, mut characters) = (String::new(), after[is_quoted.into()..].chars());
        loop {
            match characters.next() {
                None if is_quoted => return Err(wrong("has a quote that is not closed")),
                None => break,
                Some('\\') => value.extend(characters.next()),
                Some('\'') if is_quoted => break,
                Some(space) if space.is_ascii_whitespace() && !is_quoted => break,
                Some(other) => value.push(other),
            }
        }
        parameters.insert(key.to_owned(), value);
        rest = characters.as_str().trim_ascii_start();
    }
    Ok(parameters)
}

/// `rest` is what follows the scheme. Unlike libpq, this lets a password have a bare `/` or `?`. So what
/// comes before an `@` is a login, unless it reads as servers, a database and the start of a parameter.
fn parse_url(rest: &str) -> Result<Parameters> {
    let has_login = |(before, _): &(&str, &str)| {
        let is_server = |server| {
            host_and_port(server).is_ok_and(|(_, port)| port.bytes().all(|it| it.is_ascii_digit()))
        };
        !before.split_once('/').is_some_and(|(servers, path)| {
            servers.split(',').all(is_server)
                && path.split_once('?').is_some_and(|(_, query)| query.contains('='))
        })
    };
    let (login, rest) = rest.split_once('@').filter(has_login).unwrap_or(("", rest));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (servers, database) = rest.split_once('/').unwrap_or((rest, ""));
    // What follows a password's own `@` would be taken for the host, which messages show.
    if servers.contains('@') {
        return Err(malformed_url("has an @ that is not written as %40"));
    }
    let (hosts, ports): (Vec<_>, Vec<_>) =
        servers.split(',').map(host_and_port).collect::<Result<_>>()?;
    let (hosts, ports) = (hosts.join(","), ports.join(","));

    let mut parameters = Parameters::new();
    for (key, value) in [
        ("user", user),
        ("password", password),
        ("host", &hosts),
        ("port", &ports),
        ("dbname", database),
    ] {
        if !value.is_empty() {
            parameters.insert(key.to_owned(), decode(value)?);
        }
    }
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (key, value) = match pair.split_once('=') {
            Some(("ssl", "true")) => ("sslmode", "require"),
            Some(pair) => pair,
            None => return Err(malformed_url("has a parameter with no =")),
        };
        parameters.insert(decode(key)?, decode(value)?);
    }
    Ok(parameters)
}

fn host_and_port(server: &str) -> Result<(&str, &str)> {
    let Some(bracketed) = server.strip_prefix('[') else {
        return Ok(server.split_once(':').unwrap_or((server, "")));
    };
    match bracketed.split_once(']') {
        Some((host, "")) => Ok((host, "")),
        Some((host, port)) if port.starts_with(':') => Ok((host, &port[1..])),
        _ => Err(malformed_url("has an IPv6 address that is not [ADDRESS]:PORT")),
    }
}

fn decode(text: &str) -> Result<String> {
    let decoded = percent_decode_str(text).decode_utf8().ok().filter(|it| !it.contains('\0'));
    decoded.map(Into::into).ok_or_else(|| malformed_url("has % escapes that are not UTF-8 text"))
}

fn malformed_url(cause: &str) -> Error {
    error!(Invalid, "the origin's URL {cause}; write postgres://USER@HOST:PORT/DATABASE")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_give_the_parameters_that_libpq_finds() {
        for (text, expected) in [
            ("postgres://", ""),
            ("postgresql://a:b%40c@db:1/shop\n", "dbname=shop|host=db|password=b@c|port=1|user=a"),
            ("postgres://a:b/c@db", "host=db|password=b/c|user=a"),
            ("postgres://a:b/c?d=e@db", "host=db|password=b/c?d=e|user=a"),
            ("postgres://[::1]:1,two,[::2]/", "host=::1,two,::2|port=1,,"),
            (
                "postgres://%2Frun%2Fpg/x?port=2&ssl=true",
                "dbname=x|host=/run/pg|port=2|sslmode=require",
            ),
            ("postgres://db/x?user=a@b&host=other", "dbname=x|host=other|user=a@b"),
            (r" host = db  password='a \' \\'user=b\ c", r"host=db|password=a ' \|user=b c"),
            ("user='' dbname=a=b dbname=c=d", "dbname=c=d|user="),
        ] {
            assert!(is_conninfo(text), "{text}");
            let pairs = parse(text).unwrap().into_iter().map(|(key, value)| key + "=" + &value);
            assert_eq!(pairs.collect::<Vec<_>>().join("|"), expected, "{text}");
        }
        assert!(!["mysql://x?a=b", "shop", "sqlite:a=b"].into_iter().any(is_conninfo));
    }

    #[test]
    fn a_malformed_string_is_refused_without_being_quoted() {
        for (text, cause) in [
            ("password=my s3cret", "no ="),
            ("password=my s3cret host=db", "no ="),
            ("password='s3cret", "not closed"),
            ("postgres://a:p@s3cret@db/shop", "%40"),
            ("postgres://db/shop?s3cret", "no ="),
            ("postgres://a:s3cret%00@db", "% escapes"),
            ("postgres://a:s3cret@[::1", "IPv6"),
        ] {
            let refusal = parse(text).unwrap_err().to_string();
            assert!(refusal.contains(cause) && !refusal.contains("s3cret"), "{text}: {refusal}");
        }
    }
}
