//! Writes files and folders in the order of a CAR. No link is ever followed, and nothing that exists
//! is replaced. Links are made last, so that nothing can be written through one.

use std::{
    fs::{self, File, Permissions},
    io::{self, Write},
    os::unix::fs::{PermissionsExt, symlink},
    path::{Path, PathBuf},
};

use bytes::Bytes;
use waymark_block::Link;
use waymark_dag::{
    read::{self, Child, DirectoryEntry, DirectoryNode, FileReader, Node, Plan, ReadError},
    unixfs::Attributes,
};

use super::{
    DownloadOptions, Downloaded,
    draft::Draft,
    existing, inside, occupied,
    supply::{Extent, SMALL_PIECE_BYTES, Supply},
    symlinks::{self, Planned},
};
use crate::{Client, Error, Result};

/// A small DAG can name one folder a billion times.
const MAX_ENTRIES: usize = 10_000_000;
/// A stranger's file gets no set-user-ID, set-group-ID or sticky bit.
const PERMISSIONS: u32 = 0o777;

/// When it is dropped unfinished, it removes the folders that it made and left empty.
pub(super) struct Tree {
    contents: Supply,
    listings: Supply,
    nodes: Supply,
    /// The next one last.
    steps: Vec<Step>,
    entries_left: usize,
    made_files: Vec<PathBuf>,
    made_folders: Vec<PathBuf>,
    /// These are applied last, since a folder's mode may bar writing, and writing changes its time.
    folder_attributes: Vec<(PathBuf, Attributes)>,
    /// `None` if links are left out.
    symlinks: Option<Planned>,
    done: Downloaded,
}

struct Step {
    link: Link,
    dag_size: u64,
    path: PathBuf,
    place: Place,
}

/// What is at a step's path.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    Nothing,
    /// A folder that has none of the content's names.
    FolderToFill,
    /// The same, for a step that is one node of a sharded folder.
    ShardToFill,
    Folder,
    File,
    Other,
}

enum Stop {
    /// Another run may get further, so what is finished stays.
    Interrupted(Error),
    /// This content can never be written there, so all is undone.
    Impossible(Error),
}

impl Tree {
    pub(super) async fn write(
        client: &Client,
        root: Link,
        path: PathBuf,
        options: DownloadOptions,
    ) -> Result<Downloaded> {
        // The user's own path may be a link to a folder.
        let place = if path.is_dir() { Place::Folder } else { Place::at(&path) };
        let mut tree = Self {
            contents: Supply::new(client, Extent::Dag),
            listings: Supply::new(client, Extent::Listing),
            nodes: Supply::new(client, Extent::Block),
            steps: vec![Step { link: root, dag_size: 0, path: path.clone(), place }],
            entries_left: MAX_ENTRIES,
            made_files: Vec::new(),
            made_folders: Vec::new(),
            folder_attributes: Vec::new(),
            symlinks: options.symlinks.then(Planned::new),
            done: Downloaded { path, ..Downloaded::default() },
        };
        match tree.take_steps().await {
            Ok(()) => tree.finish(),
            Err(Stop::Interrupted(error)) => Err(error),
            Err(Stop::Impossible(error)) => {
                for file in &tree.made_files {
                    _ = fs::remove_file(file);
                }
                Err(error)
            }
        }
    }

    async fn take_steps(&mut self) -> Result<(), Stop> {
        while let Some(step) = self.steps.pop() {
            // Writing never waits, and a signal must still be heard.
            tokio::task::coop::consume_budget().await;
            match step.place {
                Place::Nothing | Place::FolderToFill | Place::ShardToFill => self.add(step).await?,
                Place::Folder => self.resume_folder(step).await?,
                Place::File | Place::Other => self.keep(step).await?,
            }
        }
        self.make_symlinks().await
    }

    fn note_symlink(&mut self, path: PathBuf, target: &[u8]) -> Result<(), Stop> {
        let Some(planned) = &mut self.symlinks else {
            self.done.skipped.push(path);
            return Ok(());
        };
        match planned.insert(path.clone(), symlinks::target_of(target)) {
            Some(_) => Err(Stop::Impossible(occupied(&path))),
            None => Ok(()),
        }
    }

    async fn make_symlinks(&mut self) -> Result<(), Stop> {
        let planned = self.symlinks.take().unwrap_or_default();
        for (path, target) in &planned {
            tokio::task::coop::consume_budget().await;
            if !symlinks::stays_inside(&self.done.path, &planned, path, target) {
                self.done.skipped.push(path.clone());
                continue;
            }
            if !fs::read_link(path).is_ok_and(|present| present == *target) {
                symlink(target, path).map_err(|error| unwritable(path, error))?;
                self.made_files.push(path.clone());
            }
            self.done.symlinks += 1;
        }
        Ok(())
    }

    async fn add(&mut self, Step { link, path, place, .. }: Step) -> Result<(), Stop> {
        let later = Later { steps: &self.steps, is_wanted: Step::is_small_and_absent };
        let block = read::fetch_planned(&self.contents, &link, &later).await?;
        if place == Place::ShardToFill {
            return self.fill(&path, &link, &DirectoryNode::decode_subshard(&link, &block)?);
        }
        match Node::decode(&link, &block)? {
            Node::Directory(folder) => {
                if place == Place::Nothing {
                    fs::create_dir(&path).map_err(|error| unwritable(&path, error))?;
                    self.made_folders.push(path.clone());
                    self.note_attributes(&path, &folder);
                }
                self.fill(&path, &link, &folder)
            }
            Node::File(file) => {
                let reader = FileReader::new(&file, 0..file.size());
                self.write_file(path, &link, Content::File(reader), file.attributes()).await
            }
            Node::Other => {
                self.write_file(path, &link, Content::Block(block), Attributes::default()).await
            }
            Node::Symlink(target) => self.note_symlink(path, &target),
        }
    }

    fn fill(&mut self, path: &Path, link: &Link, node: &DirectoryNode) -> Result<(), Stop> {
        self.count_entries(link, node.children().len())?;
        for child in node.children().rev() {
            self.steps.push(match child {
                Child::Subshard(entry) => Step::new(entry, path.to_owned(), Place::ShardToFill),
                Child::Entry(entry) => {
                    let path = inside(path, &entry.name).map_err(Stop::Impossible)?;
                    Step::new(entry, path, Place::Nothing)
                }
            });
        }
        Ok(())
    }

    /// Lists the folder first, so that only what it lacks is fetched.
    async fn resume_folder(&mut self, step: Step) -> Result<(), Stop> {
        let later = Later { steps: &self.steps, is_wanted: |step| step.place == Place::Folder };
        let block = read::fetch_planned(&self.listings, &step.link, &later).await?;
        let Node::Directory(folder) = Node::decode(&step.link, &block)? else {
            return Err(Stop::Impossible(occupied(&step.path)));
        };
        let (entries, has_more) = read::list(&self.listings, &folder, self.entries_left).await?;
        self.count_entries(&step.link, if has_more { usize::MAX } else { entries.len() })?;
        let mut steps = Vec::new();
        for entry in entries.into_iter().rev() {
            let path = inside(&step.path, &entry.name).map_err(Stop::Impossible)?;
            let place = Place::at(&path);
            steps.push(Step::new(entry, path, place));
        }

        let present = steps.iter().filter(|step| step.place != Place::Nothing).count();
        // A folder that the user has other things in keeps its own mode and time.
        let is_ours = present > 0 || step.path != self.done.path;
        if is_ours && fs::read_dir(&step.path).is_ok_and(|names| names.count() == present) {
            self.note_attributes(&step.path, &folder);
        }
        if present == 0 && !steps.is_empty() {
            self.entries_left += steps.len();
            self.steps.push(Step { place: Place::FolderToFill, ..step });
        } else {
            self.steps.extend(steps);
        }
        Ok(())
    }

    /// Something is at the step's path already, and it stays.
    async fn keep(&mut self, Step { link, path, place, .. }: Step) -> Result<(), Stop> {
        if place == Place::File
            && let Some(size) = existing::size_if_same(&path, &link, &self.nodes).await?
        {
            self.done.files += 1;
            self.done.kept += 1;
            self.done.bytes += size;
            return Ok(());
        }
        if let Node::Symlink(target) = Node::decode(&link, &read::fetch(&self.nodes, &link).await?)?
        {
            return self.note_symlink(path, &target);
        }
        Err(Stop::Impossible(occupied(&path)))
    }

    async fn write_file(
        &mut self,
        path: PathBuf,
        link: &Link,
        mut content: Content,
        attributes: Attributes,
    ) -> Result<(), Stop> {
        let failed = |error| unwritable(&path, error);
        let draft = Draft::create(&path, link).map_err(failed)?;
        while let Some(bytes) = content.next(&self.contents).await? {
            draft.file().write_all(&bytes).map_err(failed)?;
            self.done.bytes += bytes.len() as u64;
        }
        apply(attributes, draft.file());
        draft.finish().map_err(failed)?;
        self.done.files += 1;
        self.made_files.push(path);
        Ok(())
    }

    fn count_entries(&mut self, folder: &Link, count: usize) -> Result<(), Stop> {
        let too_many = || Error::Usage(format!("{folder} has over {MAX_ENTRIES} entries"));
        self.entries_left =
            self.entries_left.checked_sub(count).ok_or_else(|| Stop::Impossible(too_many()))?;
        Ok(())
    }

    fn note_attributes(&mut self, path: &Path, folder: &DirectoryNode) {
        if folder.attributes() != Attributes::default() {
            self.folder_attributes.push((path.to_owned(), folder.attributes()));
        }
    }

    fn finish(mut self) -> Result<Downloaded> {
        self.made_folders.clear();
        // The deepest first, since a folder's mode may bar the way to those inside it.
        for (path, attributes) in self.folder_attributes.iter().rev() {
            apply(*attributes, &File::open(path).map_err(|error| Error::file(path, error))?);
        }
        Ok(std::mem::take(&mut self.done))
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        for folder in self.made_folders.iter().rev() {
            _ = fs::remove_dir(folder);
        }
    }
}

impl Step {
    fn new(entry: DirectoryEntry, path: PathBuf, place: Place) -> Self {
        Self { link: entry.link.detached(), dag_size: entry.dag_size, path, place }
    }

    fn is_small_and_absent(&self) -> bool {
        matches!(self.place, Place::Nothing | Place::ShardToFill)
            && self.dag_size <= SMALL_PIECE_BYTES
    }
}

impl Place {
    fn at(path: &Path) -> Self {
        match path.symlink_metadata() {
            Ok(found) if found.is_dir() => Self::Folder,
            Ok(found) if found.is_file() => Self::File,
            Ok(_) => Self::Other,
            Err(_) => Self::Nothing,
        }
    }
}

enum Content {
    File(FileReader),
    /// A block that is not UnixFS.
    Block(Bytes),
}

impl Content {
    async fn next(&mut self, supply: &Supply) -> Result<Option<Bytes>, ReadError<Error>> {
        match self {
            Self::File(reader) => reader.next(supply).await,
            Self::Block(bytes) if bytes.is_empty() => Ok(None),
            Self::Block(bytes) => Ok(Some(std::mem::take(bytes))),
        }
    }
}

/// The steps to come that one supply will serve.
struct Later<'a> {
    steps: &'a [Step],
    is_wanted: fn(&Step) -> bool,
}

impl Plan for Later<'_> {
    fn upcoming(&self, limit: usize, _: &mut dyn FnMut(&Link) -> Option<Bytes>) -> Vec<Link> {
        // Most may be of another kind, and this is asked at every step.
        let near = self.steps.iter().rev().take(16 * limit);
        let wanted = near
            .filter(|step| (self.is_wanted)(step) && step.link.digest.inline_content().is_none());
        wanted.take(limit).map(|step| step.link.clone()).collect()
    }
}

/// Some file systems keep no modes or times, and the bytes matter more.
fn apply(attributes: Attributes, file: &File) {
    if let Some(time) = attributes.modified {
        _ = file.set_modified(time);
    }
    if let Some(mode) = attributes.mode {
        _ = file.set_permissions(Permissions::from_mode(mode & PERMISSIONS));
    }
}

fn unwritable(path: &Path, error: io::Error) -> Stop {
    match error.kind() {
        io::ErrorKind::AlreadyExists => Stop::Impossible(occupied(path)),
        io::ErrorKind::InvalidFilename => Stop::Impossible(Error::file(path, error)),
        _ => Stop::Interrupted(Error::file(path, error)),
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        match error {
            Error::Content(_) => Self::Impossible(error),
            _ => Self::Interrupted(error),
        }
    }
}

impl From<ReadError<Error>> for Stop {
    fn from(error: ReadError<Error>) -> Self {
        Error::from(error).into()
    }
}
