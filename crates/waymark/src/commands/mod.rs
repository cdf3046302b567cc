//! One module for each command.

pub(crate) mod account;
mod actor;
pub(crate) mod admin;
pub(crate) mod backup;
pub(crate) mod check;
mod connection;
pub(crate) mod doctor;
mod downloaded;
mod encoding;
pub(crate) mod entity;
pub(crate) mod find;
pub(crate) mod get;
mod grants;
pub(crate) mod import;
pub(crate) mod index;
mod links;
pub(crate) mod manifest;
mod operator;
mod partial_dags;
pub(crate) mod publish;
mod publish_car;
mod publishing;
pub(crate) mod repack;
pub(crate) mod repair;
pub(crate) mod serve;
pub(crate) mod space;
pub(crate) mod status;
mod takedown;
mod tokens;
pub(crate) mod uploads;
mod usage;
mod withdrawn;

pub(crate) use self::{
    actor::{Actor, ProfileFolder},
    connection::Connection,
    operator::Operator,
};
