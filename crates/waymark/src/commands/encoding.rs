//! The flags of `waymark publish` that choose a folder's files, and how they become blocks.

use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches, ValueEnum};
use waymark_client::{Pattern, PublishOptions};
use waymark_dag::unixfs::Profile;

/// The flags that publish a CAR, whose blocks are made already.
const OF_A_CAR: [&str; 2] = ["at", "car"];

#[derive(Args)]
pub(super) struct Encoding {
    /// How files become blocks, which decides their CIDs. The last two are IPIP-499's profiles, and
    /// unixfs-v0-2015 is what Kubo does by default
    #[arg(long, value_enum, value_name = "NAME", default_value_t, conflicts_with_all = OF_A_CAR)]
    layout: Layout,

    #[command(flatten)]
    patterns: Patterns,

    /// What becomes of a folder's symbolic links [default: skip in storacha's layout, or else keep]
    #[arg(long, value_enum, value_name = "HOW", conflicts_with_all = OF_A_CAR)]
    symlinks: Option<Symlinks>,

    /// What becomes of empty folders [default: skip in storacha's layout, or else keep]
    #[arg(long, value_enum, value_name = "HOW", conflicts_with_all = OF_A_CAR)]
    empty_folders: Option<EmptyFolders>,
}

#[derive(Clone, Copy, Default, ValueEnum)]
enum Layout {
    #[default]
    Storacha,
    #[value(name = "unixfs-v1-2025")]
    UnixFsV1,
    #[value(name = "unixfs-v0-2015")]
    UnixFsV0,
}

#[derive(Clone, Copy, ValueEnum)]
enum Symlinks {
    Skip,
    Keep,
    Follow,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum EmptyFolders {
    Skip,
    Keep,
}

impl Encoding {
    pub(super) fn apply(self, options: &mut PublishOptions) {
        options.layout = match self.layout {
            Layout::Storacha => Profile::Storacha,
            Layout::UnixFsV1 => Profile::UnixFsV1,
            Layout::UnixFsV0 => Profile::UnixFsV0,
        };
        options.patterns = self.patterns.0;
        options.symlinks = self.symlinks.map(|symlinks| match symlinks {
            Symlinks::Skip => waymark_client::Symlinks::Skip,
            Symlinks::Keep => waymark_client::Symlinks::Keep,
            Symlinks::Follow => waymark_client::Symlinks::Follow,
        });
        options.empty_folders = self.empty_folders.map(|how| how == EmptyFolders::Keep);
    }
}

/// `--include` and `--exclude`, in the order in which they were given. Derived flags would lose it.
struct Patterns(Vec<Pattern>);

impl Args for Patterns {
    fn augment_args(command: Command) -> Command {
        let flag = |name: &'static str| {
            let flag = Arg::new(name).long(name).value_name("GLOB");
            flag.action(ArgAction::Append).conflicts_with_all(OF_A_CAR)
        };
        let exclude = flag("exclude")
            .value_parser(Pattern::exclude)
            .help("Leave out what this matches, as a line of .gitignore would. It may be repeated");
        let include = flag("include").value_parser(Pattern::include).help(
            "Also take what this matches: a hidden name such as .well-known, or what an earlier \
             --exclude left out. It may be repeated",
        );
        command.arg(exclude).arg(include)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Patterns {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut placed = Vec::new();
        for name in ["exclude", "include"] {
            let places = matches.indices_of(name).into_iter().flatten();
            placed.extend(places.zip(matches.get_many::<Pattern>(name).into_iter().flatten()));
        }
        placed.sort_by_key(|(place, _)| *place);
        Ok(Self(placed.into_iter().map(|(_, pattern)| pattern.clone()).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}
