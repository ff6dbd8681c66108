//! Where everything lies on the drives. `docs/format.md` draws it.

mod geometry;
mod group;
mod mirror;
mod placement;
mod tables;
mod validity;

pub(crate) use geometry::{Geometry, MAX_DRIVES, MAX_STRIPE_PAGES};
pub(crate) use group::{Group, Holds, Piece, Place};
pub(crate) use mirror::{Area, Mirror};
pub(crate) use placement::{Layout, MIN_LANE_PAGES};
pub(crate) use tables::{MAX_TABLE_EXTENTS, MAX_TABLES, TableKind, TableShape, TableSpec};
pub(crate) use validity::MAX_ROLES;
