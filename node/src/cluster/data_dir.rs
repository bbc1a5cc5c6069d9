//! A node's data directory: `state`, which Raft relies on, and `rows`, which only saves time.

use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use rowhouse_raft::SledDisk;
use rowhouse_types::{Error, Result, error};

const PRIVATE: u32 = 0o700;

/// Opens the node's state. If that is damaged and the node `can_rejoin`, it is set aside, so that
/// the node joins as a new one: a replica that has forgotten a vote must not vote again.
pub(crate) fn open_state(folder: &Path, can_rejoin: bool) -> Result<SledDisk> {
    let shown = folder.display();
    create_private(folder).map_err(|cause| {
        error!(
            Invalid,
            "cannot create the data directory {shown}: {cause}; choose another with --data-dir"
        )
    })?;
    let open = || open_private(&folder.join("state")).and_then(SledDisk::verified);
    let opened = match open() {
        Err(cause) if cause.kind() == ErrorKind::InvalidData && can_rejoin => {
            tracing::warn!(%cause, "the node's state is damaged; moving it to state.old and joining as a new node");
            set_state_aside(folder).and_then(|()| open())
        }
        opened => opened,
    };
    opened.map_err(|cause| match cause.kind() {
        ErrorKind::ResourceBusy => {
            error!(
                Unavailable,
                "the data directory {shown} is in use by another node; give each its own --data-dir"
            )
        }
        ErrorKind::InvalidData => error!(
            Internal,
            "the state in {shown} is damaged: {cause}. Start the node with --join, and it will set \
             that aside and join as a new node"
        ),
        _ => unusable(format_args!("{shown}: {cause}")),
    })
}

/// Opens the saved rows, or starts without them if they are damaged.
pub(crate) fn open_rows(folder: &Path) -> Result<SledDisk> {
    let rows = folder.join("rows");
    let afresh = |cause: io::Error| {
        tracing::warn!(%cause, "the saved rows cannot be opened; starting cold");
        std::fs::remove_dir_all(&rows).and_then(|()| open_private(&rows))
    };
    open_private(&rows).or_else(afresh).map(SledDisk::in_steps).map_err(unusable)
}

/// The data directory itself may have been made by someone else, for all to read.
fn open_private(folder: &Path) -> io::Result<SledDisk> {
    create_private(folder)?;
    std::fs::set_permissions(folder, PermissionsExt::from_mode(PRIVATE))?;
    SledDisk::open(folder)
}

fn create_private(folder: &Path) -> io::Result<()> {
    std::fs::DirBuilder::new().recursive(true).mode(PRIVATE).create(folder)
}

/// Only the latest state that has been set aside is kept.
pub(crate) fn set_state_aside(folder: &Path) -> io::Result<()> {
    let old = folder.join("state.old");
    if old.exists() {
        std::fs::remove_dir_all(&old)?;
    }
    std::fs::rename(folder.join("state"), old)
}

/// The error for a data directory that cannot be read or written.
pub(crate) fn unusable(cause: impl std::fmt::Display) -> Error {
    error!(
        Internal,
        "the data directory cannot be used: {cause}. If the disk is full, free some space. If it \
         is damaged, start the node with --join"
    )
}
