//! Finds the rights of a caller from the token that it shows.

use std::sync::Arc;

use rowhouse_runtime::token::{Token, Tokens};
use rowhouse_runtime::watched::Watched;
use rowhouse_types::{Result, TableName, error};

use crate::cluster::Cluster;
use crate::rpc::Rights;

pub(super) struct Authenticator {
    /// The cluster's own tokens. With none, every caller may do everything.
    pub own: Arc<Watched<Tokens>>,
    /// Its catalog has the further tokens.
    pub cluster: Arc<Cluster>,
}

impl Authenticator {
    /// The rights of a caller who has given this `authorization` header.
    pub fn rights(&self, header: Option<&[u8]>) -> Result<Rights> {
        let shown = header.and_then(Token::from_header).map(|token| token.sha256());
        let own = self.own.get();
        match (own.first(), shown) {
            (None, _) => Ok(Rights::All(None)),
            (Some(_), Some(shown)) if own.accepts(&shown) => Ok(Rights::All(Some(shown))),
            (Some(_), Some(shown)) => self.rights_of(&shown).ok_or_else(|| {
                error!(Denied, "this cluster does not know that token; check ROWHOUSE_TOKEN")
            }),
            (Some(_), None) => {
                Err(error!(Denied, "this cluster needs a token; set ROWHOUSE_TOKEN"))
            }
        }
    }

    /// Waits until a caller's token has lost or changed its rights.
    pub async fn revoked(&self, rights: &Rights) {
        match rights {
            Rights::All(None) => std::future::pending().await,
            Rights::All(Some(sha256)) => {
                drop(self.own.subscribe().wait_for(|own| !own.accepts(sha256)).await);
            }
            Rights::Limited { sha256, .. } => {
                let mut catalog = self.cluster.catalog().subscribe();
                while self.rights_of(sha256).as_ref() == Some(rights)
                    && catalog.changed().await.is_ok()
                {}
            }
        }
    }

    fn rights_of(&self, sha256: &str) -> Option<Rights> {
        let catalog = self.cluster.catalog().state();
        let mut tokens = catalog.settings.configured.tokens.iter();
        let (name, token) = tokens.find(|(_, token)| token.sha256.eq_ignore_ascii_case(sha256))?;
        let parsed =
            |names: &Vec<String>| names.iter().filter_map(|it| TableName::parse(it).ok()).collect();
        Some(Rights::Limited {
            name: name.clone(),
            sha256: sha256.to_owned(),
            is_read_only: token.read_only,
            tables: token.tables.as_ref().map(parsed),
        })
    }
}
