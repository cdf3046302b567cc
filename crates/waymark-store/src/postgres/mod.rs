//! The catalog in PostgreSQL, for any number of nodes. The tables are in `migrations`.

mod accounts;
mod address;
mod advice;
mod catalog;
mod chores;
mod database;
mod export;
mod flush;
mod foresight;
mod health;
mod load;
mod lookup;
mod oversight;
mod packing;
mod pool;
mod schema;
mod statement;
mod stored;
#[cfg(test)]
mod tests;
mod tls;
mod transaction;
mod upkeep;
mod values;
mod witnessed;
mod writer;

use std::borrow::Cow;

use self::{
    database::Database,
    pool::Pool,
    statement::{Answer, Statement},
    values::Params,
    writer::{Hint, Writer},
};
use crate::{Result, commit::Committer};

const READ_CONNECTIONS: usize = 12;
/// A load keeps its connection for long, so loads have their own and cannot starve readers.
const LOAD_CONNECTIONS: usize = 3;

/// A catalog in a PostgreSQL database of version 13 or later.
pub struct PostgresCatalog {
    id: String,
    /// Names this process in the lease.
    node: String,
    readers: Pool,
    loaders: Pool,
    committer: Committer<Hint>,
}

impl PostgresCatalog {
    /// Connects to `url`, and creates or upgrades the tables. A later schema is refused untouched.
    pub async fn open(url: &str) -> Result<Self> {
        let database = Database::at(url)?;
        let readers = Pool::new(&database, READ_CONNECTIONS)?;
        let loaders = Pool::new(&database, LOAD_CONNECTIONS)?;
        schema::check_settings(&readers).await?;
        schema::migrate(&readers).await?;
        let names = Statement::new("SELECT id, gen_random_uuid()::text FROM service", ());
        let (id, node) = readers.read(names).await?.one()?;
        let committer = Committer::start(Writer::new(&database)?)?;
        Ok(Self { id, node, readers, loaders, committer })
    }

    fn read(
        &self,
        query: impl Into<Cow<'static, str>>,
        params: impl Params,
    ) -> impl Future<Output = Result<Answer>> {
        self.readers.read(Statement::new(query, params))
    }
}
