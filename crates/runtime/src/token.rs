//! The secret that callers show.

use std::fmt;
use std::sync::Arc;

use tonic::metadata::AsciiMetadataValue;

use rowhouse_types::{Result, error};

const BYTES_MAX: usize = 512;

/// The most tokens that a node has at once. A gossip datagram may have to be tried with each.
const TOKENS_MAX: usize = 4;

/// A secret. It never displays itself.
#[derive(Clone, PartialEq, Eq)]
pub struct Token(Arc<str>);

/// The cluster's own tokens, as one node has them. It shows the first and accepts them all, so the nodes
/// can go over to a new one at different times.
#[derive(Debug)]
pub struct Tokens(Vec<(Token, String)>);

impl Tokens {
    /// Reads one from each line that is not blank. There may be none.
    pub fn new(text: &str) -> Result<Self> {
        let tokens = text.lines().filter_map(|line| Token::new(line).transpose());
        let hashed = tokens.map(|token| token.map(|token| (token.clone(), token.sha256())));
        let tokens: Vec<_> = hashed.collect::<Result<_>>()?;
        if tokens.len() > TOKENS_MAX {
            return Err(error!(
                Invalid,
                "there may be {TOKENS_MAX} tokens at most, one on each line; remove the old ones"
            ));
        }
        Ok(Self(tokens))
    }

    /// The one that is shown to others.
    pub fn first(&self) -> Option<&Token> {
        self.iter().next()
    }

    /// All that are accepted.
    pub fn iter(&self) -> impl Iterator<Item = &Token> {
        self.0.iter().map(|(token, _)| token)
    }

    /// Whether one of them has this [`Token::sha256`].
    pub fn accepts(&self, sha256: &str) -> bool {
        self.0.iter().any(|(_, own)| own == sha256)
    }
}

impl Token {
    /// Space around it is dropped, since a file of one usually ends in a newline. `None` if that
    /// leaves nothing.
    pub fn new(text: &str) -> Result<Option<Self>> {
        let text = text.trim_start_matches('\u{feff}').trim();
        if text.len() > BYTES_MAX || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            let remedy = "make one with `rowhouse token`";
            return Err(error!(
                Invalid,
                "a token is up to {BYTES_MAX} ASCII characters with no spaces; {remedy}"
            ));
        }
        Ok((!text.is_empty()).then(|| Self(text.into())))
    }

    /// The one in the value of an `authorization` header.
    pub fn from_header(value: &[u8]) -> Option<Self> {
        let (scheme, text) = str::from_utf8(value).ok()?.split_once(' ')?;
        Self::new(text).ok()?.filter(|_| scheme.eq_ignore_ascii_case("bearer"))
    }

    /// The token, as the value of an `authorization` header.
    pub fn header(&self) -> AsciiMetadataValue {
        let mut value: AsciiMetadataValue =
            format!("Bearer {}", self.0).parse().expect("a token is plain ASCII");
        value.set_sensitive(true);
        value
    }

    /// Tokens are compared by this, so the time that a comparison takes tells nothing of them.
    pub fn sha256(&self) -> String {
        hex::encode(ring::digest::digest(&ring::digest::SHA256, self.0.as_bytes()))
    }

    /// The secret itself.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}
