//! The area stage.

pub(crate) mod air;
pub(crate) mod leg;
pub(crate) mod maps;
pub(crate) mod memo;
pub(crate) mod notices;
pub(crate) mod talkers;
pub(crate) mod tunnel;
