//! A node's data directory: `state`, which Raft relies on, and `rows`, which only saves time.

use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use rowhouse_raft::{Disk, Edit, Place, RaftGroupId, Shelf, SledDisk};
use rowhouse_types::{Error, Result, error};

use super::row_files::RowFiles;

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
    let state = folder.join("state");
    let open = || make_private(&state).and_then(|()| SledDisk::open(&state)?.verified());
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

/// Opens the saved rows. The first release kept them in sled, from which they are copied. That is moved
/// aside first, so that a copy which is cut short is made again.
pub(crate) fn open_rows(folder: &Path) -> Result<RowFiles> {
    let (rows, earlier) = (folder.join("rows"), folder.join("rows.old"));
    let open = || {
        if rows.join("db").exists() {
            remove_folder(&earlier).and_then(|()| std::fs::rename(&rows, &earlier))?;
        }
        if earlier.exists() {
            remove_folder(&rows)?;
        }
        let files = make_private(&rows).and_then(|()| RowFiles::open(&rows))?;
        if earlier.exists()
            && let Err(cause) = SledDisk::open(&earlier).and_then(|sled| copy_rows(&sled, &files))
        {
            tracing::warn!(%cause, "not all of the saved rows can be read; the rest start cold");
        }
        remove_folder(&earlier).map(|()| files)
    };
    open().map_err(unusable)
}

fn copy_rows(from: &dyn Disk, to: &dyn Disk) -> io::Result<()> {
    // The second group has only the index of the first record, without which none should be replayed.
    for group in [1, 0] {
        let mut next = Place::of(Shelf::Rows, RaftGroupId(group));
        while let Some((place, record)) = from.scan(next..=next.at(u64::MAX), 0)?.pop() {
            to.write(vec![Edit::Put(place, record)])?;
            next = place.at(place.index + 1);
        }
    }
    Ok(())
}

fn remove_folder(folder: &Path) -> io::Result<()> {
    if folder.exists() { std::fs::remove_dir_all(folder) } else { Ok(()) }
}

/// The data directory itself may have been made by someone else, for all to read.
fn make_private(folder: &Path) -> io::Result<()> {
    create_private(folder)?;
    std::fs::set_permissions(folder, PermissionsExt::from_mode(PRIVATE))
}

fn create_private(folder: &Path) -> io::Result<()> {
    std::fs::DirBuilder::new().recursive(true).mode(PRIVATE).create(folder)
}

/// Only the latest state that has been set aside is kept.
pub(crate) fn set_state_aside(folder: &Path) -> io::Result<()> {
    let old = folder.join("state.old");
    remove_folder(&old)?;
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
